// What the user has chosen to look at lives in the address: #/sketches/views?by=page&where=app:web

import { fromPercent, fromText, parameters, toText } from "./labels.js";

const SETTINGS = ["last", "measure", "order", "rows", "page"];

export const place = () => location.hash.split("?")[0];

export const linkTo = (name) => `#/sketches/${name}`;

export const linkToStream = (name) => `#/streams/${name}`;

const nameFrom = (text) => toText(fromPercent(text)) ?? text;

function pairFrom(text) {
  const [name, ...value] = text.split(/:|%3A/i);
  return [nameFrom(name), fromPercent(value.join(":"))];
}

/** `where` and `group` are pairs, `by` is names, and each setting is text, "" if absent. */
export function chosen() {
  const parts = location.hash.slice(place().length + 1).split("&");
  const all = (name) => [...new Set(parts)].filter((part) => part.startsWith(`${name}=`))
    .map((part) => part.slice(name.length + 1));
  return {
    ...Object.fromEntries(SETTINGS.map((name) => [name, all(name)[0] ?? ""])),
    by: all("by").map(nameFrom),
    where: all("where").map(pairFrom),
    group: all("group").map(pairFrom),
  };
}

/** Changes part of the choice, as a step that Back undoes. */
export function choose(changes) {
  const choice = { ...chosen(), ...changes };
  const query = [
    ...choice.by.map((name) => `by=${fromText(name)}`),
    ...parameters("where", choice.where),
    ...parameters("group", choice.group),
    ...SETTINGS.filter((name) => choice[name]).map((name) => `${name}=${choice[name]}`),
  ].join("&");
  location.hash = place() + (query && `?${query}`);
}
