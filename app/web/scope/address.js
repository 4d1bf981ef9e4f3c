// All that the user has chosen to look at lives in the address, so a link opens the same view and
// Back undoes each step: #/sketches/views?by=page&where=app:web&last=900

import { fromPercent, fromText, parameters, toText } from "./labels.js";

const decoded = (text) => toText(fromPercent(text)) ?? text;

const encoded = (text) => fromText(`${text}`).replaceAll("%3A", ":").replaceAll("%2C", ",");

/** The address up to its choices, always spelt in the same way. */
export const place = () => location.hash.split("?")[0].replace(/\/+$/, "")
  .split("/").map((part) => part.replace(/%[\da-f]{2}/gi, plainly)).join("/");

const plainly = (escape) => (/^[\w.:-]$/.test(decoded(escape)) ? decoded(escape) : escape);

export const linkTo = (name) => `#/sketches/${name}`;

export const linkToStream = (name) => `#/streams/${name}`;

/** The address's choices as [name, value], where each value is still encoded. */
function parts() {
  const query = location.hash.match(/\?(.*)/)?.[1] ?? "";
  return [...new Set(query.split("&"))].filter((part) => part.includes("=")).map((part) => {
    const [name, ...value] = part.split("=");
    return [decoded(name), value.join("=")];
  });
}

const spelt = (name) => parts().filter(([other]) => other === name).map(([, value]) => value);

/** Every text that the address gives for `name`. */
export const allChosen = (name) => spelt(name).map(decoded);

const OPERATOR = /^(.+?)(%3A|(?:!|%21)(?:=|%3D|~)|(?:[<>]|%3[CE])(?:=|%3D)?|==?|%3D|~)(.*)$/i;

/** A label's name may hold an operator, so a plain colon comes first. The page encodes any in a value. */
function pairFrom(text) {
  const [, name = text, sign = ":", value = ""] = text.match(/^([^:]*)(:)(.*)$/) ?? text.match(OPERATOR) ?? [];
  const operator = decoded(sign);
  return [decoded(name), fromPercent(value), ...(/^[:=]/.test(operator) ? [] : [operator])];
}

/** `where` and `group` are pairs, and `by` is names. Any other choice is text, or undefined. */
export function chosen() {
  return {
    ...Object.fromEntries(parts().toReversed().map(([name, value]) => [name, decoded(value)])),
    by: allChosen("by"),
    where: spelt("where").map(pairFrom),
    group: spelt("group").map(pairFrom),
  };
}

function written(name, value) {
  if (!Array.isArray(value)) return (value ?? "") === "" ? [] : written(name, [value]);
  return value.flatMap((each) =>
    (Array.isArray(each) ? parameters(name, [each]) : `${encoded(name)}=${encoded(each)}`));
}

/**
 * Changes any named choices, as one step that Back undoes. A value is text, a number, or a list of
 * texts or of pairs. "" or undefined removes the choice, and [""] keeps the empty text.
 */
export function choose(changes) {
  const names = new Set([...parts().map(([name]) => name), ...Object.keys(changes)]);
  const query = [...names].flatMap((name) => (Object.hasOwn(changes, name)
    ? written(name, changes[name]) : spelt(name).map((value) => `${encoded(name)}=${value}`))).join("&");
  location.hash = place() + (query && `?${query}`);
}

/** The name of a panel's own choice. On a dashboard it starts with the view's, as in `latency.q`. */
export const ownName = (sketch, name) => (place().startsWith("#/streams/")
  ? `${sketch.name.slice(place().length - "#/streams".length)}.${name}` : name);

/** Calls `changed` whenever the choice of this name changes, for as long as `node` is on the page. */
export function watch(node, name, changed) {
  let known = `${spelt(name).map((value) => `=${value}`)}`;
  node.classList.add("watching");
  node.addEventListener("chosen", () => {
    const before = known;
    known = `${spelt(name).map((value) => `=${value}`)}`;
    if (known !== before) changed();
  });
}

/** Tells the watchers of a new address. */
export function announce() {
  for (const node of document.querySelectorAll(".watching")) node.dispatchEvent(new Event("chosen"));
}

/**
 * Keeps a select or a text box in the address. What it holds now is its default, which the address
 * leaves out. `changed` hears of each new value, whether from the user or from Back. Gives a
 * function that reads the value in force, which is never half typed.
 */
export function kept(control, name, changed) {
  const usual = control.value;
  const allows = (text) => !control.options || [...control.options].some(({ value }) => value === text);
  const read = () => allChosen(name).find(allows) ?? usual;
  // The address changes a moment before it is announced, and an answer that arrives then is still for the old value.
  let inForce = (control.value = read());
  control.addEventListener("change", () => choose({ [name]: control.value === usual ? [] : [control.value] }));
  watch(control, name, () => {
    inForce = control.value = read();
    changed();
  });
  return () => inForce;
}
