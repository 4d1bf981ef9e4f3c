// Guesses from a sample's fields what a stream should count. The user has the last word.

const MOST_VIEWS = 6;
const MOST_LABELS = 2;

const wordsOf = (name) => name.replace(/([a-z])([A-Z])/g, "$1 $2").toLowerCase().split(/[^a-z\d]+/);
const named = (words) => ({ name }) => wordsOf(name).some((word) => words.split(" ").includes(word));

const soundsLikeTime = named("time timestamp ts at date datetime msec t when created");
const isIdentity = named("id uid uuid user client ip addr session visitor customer email device");
const isPlace = named("route endpoint path page uri");
const isCategory = named("status code method level severity service region country env type plan");
const isCode = named("port version zip pid");
const isOneOff = (field) => named("request trace span event req")(field) && named("id uuid")(field);
const isProse = ({ values }) => values.some((value) => `${value}`.length > 80 || `${value}`.split(" ").length > 4);

const DATE = /^(\d{4}-\d\d-\d\d[T ]|\d\d\/[A-Z][a-z]{2}\/\d{4}:)\d\d:\d\d/;
const UNIX_TIME = /^[12]\d{9}(\d{3}){0,3}(\.\d+)?$/;
const NO_ZONE = /[T :]\d\d:\d\d(:\d\d([.,]\d+)?)?$/;

const isTime = (field) => !field.isList && field.values.every((value) =>
  DATE.test(value) || (soundsLikeTime(field) && UNIX_TIME.test(value)));

export const lacksZone = ({ values }) => values.some((value) => NO_ZONE.test(value) && !/[+-]\d\d:\d\d$/.test(value));

/** Logs often put quotes around their numbers. */
export const isNumeric = ({ values }) => values.every((value) => /^-?\d+(\.\d+)?(e[+-]?\d+)?$/i.test(value));

export const canLabel = ({ name, isList }) =>
  !isList && !/[:\p{C}]/u.test(name) && new TextEncoder().encode(name).length <= 64;

export function kindFor(field) {
  if (isCategory(field) || isCode(field) || named("agent name")(field)) return "space_saving";
  if (isIdentity(field)) return "hyperloglog";
  return isNumeric(field) ? "ddsketch" : "space_saving";
}

export function viewName(field, taken) {
  const base = field.replace(/[^\w.-]+/g, "_").replace(/^[_.-]+|_+$/g, "").slice(0, 56) || "view";
  let name = base;
  for (let number = 2; taken.includes(name); number++) name = `${base}-${number}`;
  return name;
}

/** Gives the fields to take the time from, to use as labels, and to have a view. */
export function propose(fields) {
  const times = fields.filter(isTime);
  const others = fields.filter((field) => !times.includes(field));
  const useful = others.filter((field) => isPlace(field) || !(isOneOff(field) || isProse(field)));
  const labels = [...new Set([useful.find(isPlace), ...useful.filter(isCategory)])]
    .filter((field) => field && canLabel(field) && kindFor(field) === "space_saving").slice(0, MOST_LABELS);
  // A category is seen well enough as a label, so it is the first to go without a view.
  const ranked = useful.toSorted((a, b) => isCategory(a) - isCategory(b)).slice(0, MOST_VIEWS);
  return { time: times.find(soundsLikeTime) ?? times[0], labels, views: ranked.length ? ranked : fields.slice(0, 1) };
}
