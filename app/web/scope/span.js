// The span of time that the panels are about. As the user chose it, it is {last}, {from, to} or neither,
// with `compare` if the period before is wanted too.

import { choose } from "./address.js";
import { serverTime } from "../server/api.js";
import { DAY, ONE_DAY, earlierBy, lengthBetween, startOf } from "./calendar.js";
import { keptFrom, zoneOf } from "./window.js";

const WHOLE_DAYS_FROM = 7 * DAY;
const SETTLED_SECONDS = 60;
const PAST_INTERVAL_MS = 60_000;

const secondsIn = (text) => (/^[1-9]\d{0,10}$/.test(text) ? Number(text) : undefined);

/** The span in the address's choices. What is no span there counts as the whole window. */
export function spanIn(choice) {
  const [last, from, to] = [choice.last, choice.from, choice.to].map(secondsIn);
  const span = from < to ? { from, to } : last ? { last } : undefined;
  return { ...span, ...(span && choice.compare && { compare: true }) };
}

export const chooseSpan = ({ last, from, to }) => choose({ last, from, to, page: "" });

/**
 * A chosen span as it is now in this window: its `from` and `to`, and the `parameters` that ask for it.
 * If it is compared, `against` is its length, and `earlier` is the period before, if any of that is kept.
 */
export function resolved({ last, from, to, compare }, window) {
  const [now, zone] = [serverTime(), zoneOf(window)];
  if (last >= WHOLE_DAYS_FROM && last % DAY === 0) {
    // These are whole days up to today. No bucket is then cut, so the bounds stay narrow.
    [from, to] = [1 - last / DAY, 1].map((steps) => startOf(now, ONE_DAY, zone, steps));
  }
  let span, against;
  if (to) {
    // A span that is not over is asked for without its end, and so is set against as much of the one before.
    const parameters = { from: Math.max(from, 0) };
    span = from <= now && now < to ? { from, to: now + 1, parameters } : { from, to, parameters: { ...parameters, to } };
    against = last ? { size: last / DAY, unit: "d" } : lengthBetween(from, to, zone);
  } else {
    span = { from: last ? now - last : 0, to: now + 1, parameters: last ? { last } : {} };
    against = { size: last, unit: "s" };
  }
  const oldest = keptFrom(window, now);
  span = { ...span, now, zone, isKept: span.to > oldest && span.from <= now, isShort: span.from < oldest };
  if (!compare) return span;
  const [start, end] = [span.from, span.to].map((moment) => earlierBy(moment, against, zone));
  const earlier = end - 1 > oldest ? { from: Math.max(start, 0), to: end } : undefined;
  return { ...span, against, earlier, isEarlierShort: start < oldest };
}

/**
 * Wraps a task of polling. Only a late write changes a span that is over, so that is asked about once
 * a minute, unless an answer under `root()` has failed.
 */
export function seldomIfPast(task, span, root) {
  let ran = -Infinity;
  return async () => {
    const isSettled = span().to < serverTime() - SETTLED_SECONDS && !root()?.querySelector(".stale, .live > .error");
    if (isSettled && performance.now() - ran < PAST_INTERVAL_MS) return;
    ran = performance.now();
    await task();
  };
}
