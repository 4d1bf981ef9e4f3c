// What a spec's window keeps, whether it has one tier or several.

import { count, duration } from "../format.js";

const UNITS = { s: 1, m: 60, h: 3600, d: 86400, w: 7 * 86400, mo: 30 * 86400 };

/** Each tier's number of buckets, and the usual seconds of its step. The finest is first. */
function tiersOf({ tiers, buckets, bucket_seconds: step }) {
  return tiers?.map((text) => {
    const [, kept, size, unit] = text.match(/^(\d+)x(\d+)(\D+)$/);
    return { buckets: Number(kept), step: size * UNITS[unit] };
  }) ?? [{ buckets, step }];
}

export const finestStep = (window) => tiersOf(window)[0].step;

/** About how many seconds back it reaches. */
export const extentOf = (window) => Math.max(...tiersOf(window).map(({ buckets, step }) => buckets * step));

export function windowText({ tiers, timezone, buckets, bucket_seconds: step, offset_seconds: offset }) {
  if (tiers) return [...tiers.map((tier) => tier.replace("x", "\u00a0×\u00a0")), timezone ?? []].flat().join(", ");
  return `${count(buckets)}\u00a0×\u00a0${duration(step)}${offset ? `, offset\u00a0${duration(offset)}` : ""}`;
}

/** The length of a series' steps. The calendar's differ a little, so the usual one is named. */
export function stepText(points) {
  const lengths = points.map(({ from, to }) => to - from).sort((a, b) => a - b);
  const usual = lengths[lengths.length >> 1];
  if (lengths[0] === lengths.at(-1) || usual < 28 * UNITS.d || usual % UNITS.w === 0) return duration(usual);
  const months = Math.round(usual / UNITS.mo);
  return months === 1 ? "a month" : `${months}\u00a0months`;
}
