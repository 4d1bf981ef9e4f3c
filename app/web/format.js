// Numbers and keys as people read them.

import { el } from "./dom.js";

const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0, signDisplay: "negative" });
const SHORT = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const USUAL_DIGITS = 4;
const MOST_DIGITS = 13;
const LONGEST_KEY = 120;
// What would be invisible, or would reorder its neighbours; and spaces that are easy to miss.
const UNSEEN = /([\p{C}\p{Default_Ignorable_Code_Point}]|[^\P{Z} ]|^ | $)/u;

export const count = (value) => WHOLE.format(value);

export const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

export const short = (value) => SHORT.format(value);

export const range = ({ lower, upper }, confidence) =>
  lower === upper && confidence === 1 ? "exact" : `${count(lower)} to\u00a0${count(upper)}`;

export function bytes(value) {
  const units = ["B", "kB", "MB", "GB", "TB", "PB"];
  let size = Number(value);
  for (; size >= 999.5 && units.length > 1; size /= 1000) units.shift();
  return `${short(size)} ${units[0]}`;
}

/** Enough significant digits to show how far apart an answer's bounds are. */
function digitsFor({ lower, upper }) {
  const [low, high] = [Number(lower), Number(upper)];
  const needed = Math.ceil(Math.log10(Math.max(Math.abs(low), Math.abs(high)) / (high - low))) + 1;
  return Math.min(Math.max(needed || 0, USUAL_DIGITS), MOST_DIGITS);
}

/** A value of any size, such as a quantile. Given its answer, it has the digits that that deserves. */
export function measured(value, answer) {
  const size = Math.abs(Number(value));
  const digits = answer ? digitsFor(answer) : USUAL_DIGITS;
  return size && (size < 1e-4 || size >= 1e12)
    ? Number(value).toExponential(digits - 1).replace(/(\.\d{3}\d*?)0*e/, "$1e")
    : value.toLocaleString("en", { maximumSignificantDigits: digits });
}

export const measuredRange = (answer) =>
  `${measured(answer.lower, answer)} to\u00a0${measured(answer.upper, answer)}`;

/** A round value on an axis. */
export const compact = (value) =>
  (Math.abs(value) >= 1e4 && Math.abs(value) < 1e15 ? COMPACT.format(value) : measured(value).replace(/\.?0+e/, "e"));

export const percentile = (q) => `p${Number((100 * q).toPrecision(10))}`;

export const percent = (share) =>
  (share > 0 && share < 1e-6 ? "<0.0001%" : `${short(100 * share)}%`);

export function duration(seconds) {
  const [size, unit] =
    [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds % size === 0) ?? [1, "s"];
  return `${count(Number(seconds) / size)}\u00a0${unit}`;
}

const DAY_AND_TIME = {
  month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", hourCycle: "h23",
};
const ZONED_CLOCKS = [{}, { second: "2-digit" }].map((second) =>
  new Intl.DateTimeFormat("en", { ...DAY_AND_TIME, ...second, year: "numeric", timeZoneName: "short" }));

/** An answer's span, in the browser's time zone. */
export const stretch = ({ from, to }) =>
  ZONED_CLOCKS[from % 60 || to % 60 ? 1 : 0].formatRange(1000 * from, 1000 * to);

export function ago(seconds) {
  const [size, unit] =
    [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${count(Math.max(0, seconds / size))} ${unit} ago`;
}

/** Rounds down, so that a chance is never shown as a certainty. */
export const chance = (value) => `${Math.min(Math.floor(value * 1e4 + 1e-9), 9999) / 100}%`;

/** What an answer says of its own bounds. */
export function assurance({ confidence, warning }) {
  const text =
    confidence === null ? "No guarantee: these bounds may not hold."
    : confidence === 1 ? "Bounds always hold."
    : `Bounds hold with ${chance(confidence)} confidence.`;
  return [el("p.note", {}, text), warning && el("p.warning", {}, warning)];
}

const mark = (text) => el("span.mark", {}, text);

const codePoint = (character) =>
  `U+${character.codePointAt(0).toString(16).toUpperCase().padStart(4, "0")}`;

export function key({ item, item_base64: encoded }, empty = "empty key") {
  if (item === "") return el("bdi", {}, mark(empty));
  const characters = [...(item ?? encoded)];
  const parts = characters.slice(0, LONGEST_KEY).join("").split(UNSEEN);
  const more = characters.length - LONGEST_KEY;
  return el("bdi", { title: more > 0 ? item ?? encoded : "" },
    item === undefined && mark("base64"),
    parts.map((part, index) => (index % 2 ? mark(codePoint(part)) : part)),
    more > 0 && mark(`+${count(more)} more`));
}
