// Numbers and keys as people read and type them. A bound is always rounded outwards, so that what is
// shown holds whenever the answer does.

import { el } from "./dom.js";
import { Problem } from "./server/api.js";

const formats = new Map();

/** A format is slow to make, so each is kept. */
function formatted(value, options) {
  const id = JSON.stringify(options);
  if (!formats.has(id)) formats.set(id, new Intl.NumberFormat("en", { signDisplay: "negative", ...options }));
  return formats.get(id).format(value);
}

const USUAL_DIGITS = 4;
const MOST_DIGITS = 13;
const ALL_DIGITS = 21;
const KEY_START = 80;
const KEY_END = 40;
const LONG_KEY = 40;
const GRAPHEMES = new Intl.Segmenter("en");
const EMOJI = /^\p{RGI_Emoji}$/v;
// What would be invisible, or would reorder its neighbours.
const UNSEEN = /([\p{C}\p{Default_Ignorable_Code_Point}]|[^\P{Z} ])/u;

/** `write` is given each bound, and the way to round it. */
const outwards = ({ lower, upper }, write) => `${write(lower, "floor")} to\u00a0${write(upper, "ceil")}`;

const whole = (value, roundingMode) => formatted(value, { maximumFractionDigits: 0, roundingMode });

export const count = (value) => whole(value);

export const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

export const short = (value) => formatted(value, { maximumSignificantDigits: 3 });

export const range = ({ lower, upper }, confidence) =>
  lower === upper && confidence === 1 ? "exact" : outwards({ lower, upper }, whole);

export function bytes(value) {
  const units = ["B", "kB", "MB", "GB", "TB", "PB"];
  let size = Number(value);
  for (; size >= 999.5 && units.length > 1; size /= 1000) units.shift();
  return `${short(size)} ${units[0]}`;
}

/** Enough significant digits to show how far apart an answer's bounds are. */
function digitsFor({ lower, upper }) {
  if (lower === upper) return ALL_DIGITS;
  const [low, high] = [Number(lower), Number(upper)];
  const needed = Math.ceil(Math.log10(Math.max(Math.abs(low), Math.abs(high)) / (high - low))) + 1;
  return Math.min(Math.max(needed || 0, USUAL_DIGITS), MOST_DIGITS);
}

function significant(value, digits, roundingMode) {
  const size = Math.abs(Number(value));
  const isLong = size && (size < 1e-4 || size >= (digits === ALL_DIGITS ? 1e21 : 1e12));
  const notation = isLong ? "scientific" : "standard";
  return formatted(value, { maximumSignificantDigits: digits, roundingMode, notation }).replace("E", "e");
}

/** A value of any size, such as a quantile. Given its answer, it has the digits that the bounds justify. */
export const measured = (value, answer) => significant(value, answer ? digitsFor(answer) : USUAL_DIGITS);

export const measuredRange = (answer, confidence = answer.confidence) =>
  (answer.lower === answer.upper && confidence === 1 ? "exact"
    : outwards(answer, (bound, mode) => significant(bound, digitsFor(answer), mode)));

/** A round value on an axis. */
export const compact = (value) =>
  (Math.abs(value) >= 1e4 && Math.abs(value) < 1e15
    ? formatted(value, { notation: "compact", maximumSignificantDigits: 3 }) : measured(value));

export const percentile = (q) => `p${Number((100 * q).toPrecision(10))}`;

function quantileIn(word) {
  const named = ["min", "median", "max"].indexOf(word.toLowerCase());
  if (named >= 0) return named / 2;
  if (/^p9{3,}$/i.test(word)) return Number(`0.${word.slice(1)}`);
  const [, p, digits, sign] = word.match(/^(p?)((?:\d+\.?\d*|\.\d+)(?:e-\d+)?)(%?)$/i) ?? [];
  const q = p || sign || digits > 1 ? Number((digits / 100).toPrecision(15)) : Number(digits);
  if (q <= 1) return q;
  throw new Problem("invalid", `“${word}” is not a quantile. Write one as p99, 99 or 0.99.`);
}

/** The quantiles, from 0 to 1, in a text such as "p50 95 0.999". It throws a Problem that names a bad one. */
export function parseQuantiles(text) {
  const words = text.split(/[\s,;]+/).filter(Boolean);
  if (!words.length) throw new Problem("invalid", "Give a quantile, such as p99.");
  return [...new Set(words.map(quantileIn))];
}

/** The numbers in a text such as "100, 1,500 2e6". A comma before just three digits groups them. */
export const parseNumbers = (text) => text.split(/[\s;]+/)
  .flatMap((word) => (/^[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?,?$/.test(word) ? word.replaceAll(",", "") : word.split(",")))
  .filter(Boolean).map((word) => {
    if (Number.isFinite(Number(word))) return Number(word);
    throw new Problem("invalid", `“${word}” is not a number. Write one as 1500 or 0.25, with no unit.`);
  });

function percentage(share, roundingMode) {
  // Near 100%, what is missing is the news, so the hundredths stay.
  const digits = share > 0.99 ? { maximumFractionDigits: 2 } : { maximumSignificantDigits: 3 };
  return formatted(share, { style: "percent", roundingMode, ...digits });
}

/** Only none is shown as 0%, and only all as 100%. */
export const percent = (share) =>
  (share > 0 && share < 1e-6 ? "<0.0001%" : share > 0.9999 && share < 1 ? ">99.99%" : percentage(share));

export const percentRange = (answer, confidence) =>
  (answer.lower === answer.upper && confidence === 1 ? "exact" : outwards(answer, percentage));

export function duration(seconds) {
  const [size, unit] =
    [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds % size === 0) ?? [1, "s"];
  return `${count(Number(seconds) / size)}\u00a0${unit}`;
}

export function ago(seconds) {
  const [size, unit] =
    [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${count(Math.max(0, seconds / size))} ${unit} ago`;
}

/** Rounds down, so that a chance is never shown as a certainty. */
export const chance = (value) => `${Math.min(Math.floor(value * 1e4 + 1e-9), 9999) / 100}%`;

/** An answer's warning. One that says no more than the notice of an overflow is hidden beside that. */
export const warningLine = (text) =>
  el(/^the sketch reached [^;]*(overflow group|any labels)$/.test(text) ? "p.warning.restated" : "p.warning", {}, text);

/** What an answer says of its own bounds. */
export function assurance({ confidence, warning }) {
  const text =
    confidence === null ? "No guarantee: these bounds may not hold."
    : confidence === 1 ? "Bounds always hold."
    : `Bounds hold with ${chance(confidence)} confidence.`;
  return [el("p.note", {}, text), warning && warningLine(warning)];
}

const mark = (text) => el("span.mark", {}, text);

const codePoint = (character) =>
  `U+${character.codePointAt(0).toString(16).toUpperCase().padStart(4, "0")}`;

/** One character as a reader sees it. An emoji keeps the invisible marks that join it. */
function character(text, index, all) {
  if (EMOJI.test(text)) return text;
  if (text === " " && (index === 0 || index === all.length - 1)) return mark(codePoint(text));
  return text.split(UNSEEN).map((part, place) => (place % 2 ? mark(codePoint(part)) : part));
}

/** A long key loses its middle, since URLs and paths mostly differ at the end. */
export function key({ item, item_base64: encoded }, empty = "empty key") {
  if (item === "") return el("bdi", {}, mark(empty));
  const text = item ?? encoded;
  // A letter can carry any number of accents, so a pile of them counts as several characters.
  const characters = [...GRAPHEMES.segment(text)].flatMap(({ segment }) => segment.match(/.{1,12}/gsu));
  const hidden = characters.length - KEY_START - KEY_END;
  const shown = (hidden > 0 ? characters.toSpliced(KEY_START, hidden) : characters).map(character);
  if (hidden > 0) shown.splice(KEY_START, 0, mark(`${count(hidden)} more`));
  const node = el(characters.length > LONG_KEY ? "bdi.long" : "bdi", { title: hidden > 0 ? text : "" }, item === undefined && mark("base64"), shown);
  node.normalize();
  return node;
}
