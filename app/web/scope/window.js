// What a spec's window keeps, whether it has one tier or several, and the steps in which to draw it.

import { DAY, isOfCalendar, lengthOf, offsetsOf, secondsOf, startOf } from "./calendar.js";
import { count, duration } from "../format.js";

const MOST_POINTS = 370; // enough for a year by the day
const ROUND_STEPS = "2s 5s 10s 15s 30s 1m 2m 5m 10m 15m 30m 1h 2h 3h 6h 1d 1w 1mo 3mo 12mo".split(" ").map(lengthOf);

/** Each tier's number of buckets and its step. The finest is first. */
function tiersOf({ tiers, buckets, bucket_seconds: size }) {
  return tiers?.map((text) => text.split("x")).map(([kept, step]) => ({ buckets: Number(kept), step: lengthOf(step) }))
    ?? [{ buckets, step: { size, unit: "s" } }];
}

export const finestStep = (window) => secondsOf(tiersOf(window)[0].step);

const reachOf = ({ buckets, step }) => buckets * secondsOf(step);

const longestTier = (window) => tiersOf(window).reduce((a, b) => (reachOf(b) > reachOf(a) ? b : a));

/** About how many seconds back it reaches. */
export const extentOf = (window) => reachOf(longestTier(window));

/** The zone of the window's days. A short window that names none has no days, so it takes the browser's. */
export function zoneOf(window) {
  if (window.timezone || extentOf(window) <= 2 * DAY) return window.timezone;
  // An offset stands for the zone whose midnight it is.
  const ahead = DAY / 2 - ((window.offset_seconds ?? 0) + DAY / 2) % DAY;
  return ahead ? (ahead > 0 ? "+" : "-") + new Date(1000 * Math.abs(ahead)).toISOString().slice(11, 16) : "UTC";
}

/** When the oldest bucket of a tier starts. */
function startOfTier(window, { buckets, step }, now) {
  const zone = window.timezone ?? "UTC";
  if (isOfCalendar(step)) return startOf(now, step, zone, 1 - buckets);
  const [seconds, offset] = [secondsOf(step), window.offset_seconds ?? -Math.min(...offsetsOf(zone))];
  return offset + (Math.floor((now - offset) / seconds) + 1 - buckets) * seconds;
}

export const keptFrom = (window, now) => Math.min(...tiersOf(window).map((tier) => startOfTier(window, tier, now)));

function isMadeOf(step, bucket, zone) {
  const [long, short] = [step, bucket].map(secondsOf);
  if (!isOfCalendar(step)) return !isOfCalendar(bucket) && long % short === 0;
  if (isOfCalendar(bucket)) return step.unit === "mo" && bucket.unit !== "mo" ? short === DAY : long % short === 0;
  const [january, july] = offsetsOf(zone ?? "UTC");
  return DAY % short === 0 && (july - january) % short === 0;
}

/** The shortest step in which the window keeps every one of the spans, and that gives few enough points. */
export function stepFor(window, spans, now) {
  const oldest = keptFrom(window, now);
  const keeps = (tier) => spans.every(({ from, to }) => {
    const start = startOfTier(window, tier, now);
    // The newest bucket is still filling, so 168 hours keep a little less than a week. That will do.
    return start < to && start - secondsOf(tier.step) < Math.max(from, oldest);
  });
  const { step: bucket } = tiersOf(window).find(keeps) ?? longestTier(window);
  const seconds = Math.min(spans[0].to, now) - Math.max(spans[0].from, oldest);
  return [
    bucket,
    ...ROUND_STEPS.filter((step) => isMadeOf(step, bucket, window.timezone)),
    ...[2, 5, 10, 20, 50].map((times) => ({ ...bucket, size: times * bucket.size })),
  ].find((step) => seconds / secondsOf(step) <= MOST_POINTS);
}

export function windowText({ tiers, timezone, buckets, bucket_seconds: step, offset_seconds: offset }) {
  if (tiers) return [...tiers.map((tier) => tier.replace("x", "\u00a0×\u00a0")), timezone ?? []].flat().join(", ");
  return `${count(buckets)}\u00a0×\u00a0${duration(step)}${offset ? `, offset\u00a0${duration(offset)}` : ""}`;
}

export function lengthText(length) {
  const name = { d: "day", w: "week", mo: "month" }[length.unit];
  if (!name) return duration(secondsOf(length));
  return length.size === 1 ? `a ${name}` : `${count(length.size)}\u00a0${name}s`;
}

export const extentText = (window) => {
  const { buckets, step } = longestTier(window);
  return lengthText({ ...step, size: buckets * step.size }).replace(/^a /, "1\u00a0");
};
