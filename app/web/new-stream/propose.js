// Guesses from a sample's fields what a stream should count. The user has the last word.

import { looksSecret } from "./secrets.js";

const MOST_VIEWS = 6;
const MOST_LABELS = 2;
const DAY_MS = 86_400_000;

/** A part of a path that is a number, a UUID or long hexadecimal. RE2 reads it as JavaScript does. */
export const ID_PATTERN = "[0-9]+|[0-9a-fA-F-]{16,}";

const PATH = /^(https?:\/\/[^/\s]+)?\/\S*$/;
const ID_OR_QUERY = new RegExp(`/(${ID_PATTERN})(/|$)|[?#]`);
const ADDRESS = /^(\d+(\.\d+){3}|[\da-f]*:[\da-f]*:[\da-f:.]*|[^@\s]+@[^@\s]+|[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12})$/i;
const DATE = /^(\d{4}-\d\d-\d\d[T ]|\d\d\/[A-Z][a-z]{2}\/\d{4}:)\d\d:\d\d/;
const UNIX_TIME = /^[12]\d{9}(\d{3}){0,3}(\.\d+)?$/;
const NO_ZONE = /[T :]\d\d:\d\d(:\d\d([.,]\d+)?)?$/;

const has = (list) => ({ words }) => words.some((word) => list.split(" ").includes(word));
/** A name's last word says what it is: `client_country` is a country, and not a client. */
const endsIn = (list) => ({ words }) => list.split(" ").includes(words.at(-1));
const all = (pattern) => ({ values }) => values.every((value) => pattern.test(value));

const isTime = (field) => !field.isList
  && (all(DATE)(field) || (has("time timestamp ts at date datetime msec t when created")(field) && all(UNIX_TIME)(field)));
const isDetail = has("headers header tls");
const isPath = (field) => !field.isList && !isDetail(field) && !has("referer referrer file")(field) && all(PATH)(field);
const isPlace = (field) => isPath(field) || endsIn("route endpoint path page uri")(field);
const isStatus = (field) => endsIn("status")(field) || (has("status")(field) && endsIn("code")(field));
const isCategory = endsIn("code method level severity service region country env type plan");
const isCode = endsIn("port version zip pid suite");
const isIdentity = (field) => all(ADDRESS)(field)
  || endsIn("id uid uuid user username client ip addr session visitor customer email device")(field);
const isMeasure = (field) => field.isNumeric
  && (field.values.some((value) => value.includes(".")) || ![isStatus, isCategory, isCode, isIdentity].some((is) => is(field)));
const isDuration = (field) => isMeasure(field) && has("ms latency duration elapsed seconds time took")(field);
const isOneOff = (field) => has("request trace span event req")(field) && endsIn("id uuid")(field);
const isProse = ({ values }) => values.some((value) => value.length > 80 || value.split(" ").length > 4);
const isBlank = all(/^[-0]?$/);

/** What is most worth a view comes first. */
const WORTH = [isPlace, isDuration, isStatus, isIdentity, isMeasure, isCategory, () => true];

export const lacksZone = ({ values }) => values.some((value) => NO_ZONE.test(value) && !/[+-]\d\d:\d\d$/.test(value));

export const canLabel = ({ name, isList }) =>
  !isList && !/[:\p{C}]/u.test(name) && new TextEncoder().encode(name).length <= 64;

export function kindFor(field) {
  if (isMeasure(field)) return "ddsketch";
  return isIdentity(field) ? "hyperloglog" : "space_saving";
}

export function viewName(field, taken) {
  const base = field.replace(/[^\w.-]+/g, "_").replace(/^[_.-]+|_+$/g, "").slice(0, 56) || "view";
  let name = base;
  for (let number = 2; taken.includes(name); number++) name = `${base}-${number}`;
  return name;
}

/** Near enough to tell an old time from a new one. The server reads it properly. */
function roughMilliseconds(text) {
  if (UNIX_TIME.test(text)) return 1000 * text.slice(0, 10);
  return Date.parse(text.includes("/") ? text.slice(0, 11).replaceAll("/", " ") : text.slice(0, 10));
}

/** An event's other times are mostly of what came before it, so its own is the latest that has come. */
function eventTime(times) {
  const latest = ({ values }) => Math.max(...values.slice(0, 100).map(roughMilliseconds));
  const past = times.filter((field) => !isDetail(field) && !has("expires expiry birth due")(field)
    && latest(field) < Date.now() + DAY_MS);
  const recent = past.filter((field) => latest(field) >= Math.max(...past.map(latest)) - DAY_MS);
  return recent.find(endsIn("timestamp ts time")) ?? recent[0];
}

/** A URL's query may hold anything, even if the sample's do not. */
const needsTemplate = (field) => endsIn("uri url")(field) || field.values.some((value) => ID_OR_QUERY.test(value));

const withoutQuery = (field) => ({ ...field, values: field.values.map((value) => value.replace(/[?#].*/, "")) });

/** Gives the fields that look secret, and those for the template, the time, the labels and the views. */
export function propose(fields) {
  const paths = fields.filter((field) => isPath(field) && !looksSecret(withoutQuery(field)));
  const template = paths.find(needsTemplate);
  const secrets = fields.filter((field) => field !== template && looksSecret(field));
  const open = fields.filter((field) => !secrets.includes(field));
  const others = open.filter((field) => !isTime(field));
  const isUseful = (field) => (isPlace(field) ? field === template || !needsTemplate(field)
    : ![isOneOff, isProse, isCode].some((is) => is(field)));
  // A proxy's log often has one address under two names.
  const isRepeat = (field, index, list) => isIdentity(field)
    && list.slice(0, index).some((other) => isIdentity(other) && `${other.values}` === `${field.values}`);
  const rank = (field) => WORTH.findIndex((is) => is(field)) + (isDetail(field) || isBlank(field) ? WORTH.length : 0)
    + (endsIn("level severity")(field) ? 0.5 : 0);
  const useful = others.filter(isUseful).filter((...each) => !isRepeat(...each)).toSorted((a, b) => rank(a) - rank(b));
  const labels = [...new Set([useful.find(isPlace), ...useful.filter((field) => isStatus(field) || isCategory(field))])]
    .filter((field) => field && canLabel(field) && kindFor(field) === "space_saving").slice(0, MOST_LABELS);
  const views = useful.length ? useful.slice(0, MOST_VIEWS) : others.slice(0, 1);
  return { secrets, paths, template, time: eventTime(open.filter(isTime)), labels, views };
}
