// Round values to mark on a chart's axes.

import {
  ONE_DAY, ONE_YEAR, dateFormat, isOfCalendar, isStartOf, lengthOf, momentOf, secondsOf, startOf, wallOf,
} from "../scope/calendar.js";
import { el } from "../dom.js";

const WIDEST_LINEAR = 100; // past this ratio, the lowest line would lie flat on the axis
const MOST_STEPS = 5;

function multiples(step, least, most) {
  const first = Math.floor(least / step);
  const length = Math.max(Math.ceil(most / step) - first, 1) + 1;
  return Array.from({ length }, (_, index) => (first + index) * step);
}

/** `at` gives a value's distance from the top, from 0 to 100. */
export function valueAxis(values, { isWhole }) {
  const least = values.reduce((a, b) => Math.min(a, b));
  const most = values.reduce((a, b) => Math.max(a, b));
  const isLog = least > 0 && most / least > WIDEST_LINEAR;
  let ticks;
  if (isLog) {
    const [low, high] = [least, most].map(Math.log10);
    ticks = multiples(Math.ceil((high - low) / MOST_STEPS), low, high).map((power) => 10 ** power);
  } else {
    const [low, high] = [Math.min(0, least), Math.max(0, most)];
    const rough = Math.max((high - low || 1) / MOST_STEPS, isWhole ? 1 : 0);
    const step = [1, 2, 5, 10].map((digit) => digit * 10 ** Math.floor(Math.log10(rough)))
      .find((each) => each >= rough);
    ticks = multiples(step, low, high);
  }
  const scale = isLog ? Math.log10 : Number;
  const [bottom, top] = [ticks[0], ticks.at(-1)];
  const at = (value) => (100 * (scale(top) - scale(Math.min(top, Math.max(bottom, value)))))
    / (scale(top) - scale(bottom));
  return { ticks, at, isLog };
}

const ROUND_TIMES = ("1s 2s 5s 15s 30s 1m 2m 5m 10m 15m 30m 1h 2h 3h 6h 12h 1d 2d 1w 2w 1mo 2mo 3mo 6mo 12mo 24mo 60mo "
  + "120mo 600mo").split(" ").map(lengthOf);

function roundMoments(from, to, length, zone) {
  const seconds = secondsOf(length);
  const all = isOfCalendar(length)
    ? Array.from({ length: MOST_STEPS + 2 }, (_, steps) => startOf(from, length, zone, steps))
    : multiples(seconds, wallOf(from, zone), wallOf(to, zone)).map((wall) => momentOf(wall, zone));
  return [...new Set(all)].filter((moment) => moment >= from && moment < to);
}

function momentText(moment, { unit }, zone) {
  const text = (options) => dateFormat(zone, options).format(1000 * moment);
  if (unit === "mo") return text(isStartOf(moment, ONE_YEAR, zone) ? { year: "numeric" } : { month: "short" });
  if (isStartOf(moment, ONE_DAY, zone)) return text({ month: "short", day: "numeric" });
  return text({ hour: "2-digit", minute: "2-digit", ...(unit === "s" && { second: "2-digit" }) });
}

/** A row of the moments that are round in the zone. Each point is as wide as the others, whatever its length. */
export function timeAxis(points, step, zone) {
  const [{ from }, { to }] = [points[0], points.at(-1)];
  const rough = Math.max((to - from) / MOST_STEPS, secondsOf(step));
  const length = ROUND_TIMES.find((each) => secondsOf(each) >= rough) ?? ROUND_TIMES.at(-1);
  function label(moment) {
    const x = points.findIndex((point) => moment < point.to);
    const share = (x + (moment - points[x].from) / (points[x].to - points[x].from)) / points.length;
    // A label at the very end would stick out of the card.
    const node = el(share > 0.96 ? "span.late" : "span", {}, momentText(moment, length, zone));
    node.style.left = `${100 * share}%`;
    return node;
  }
  return el("div.moments.note", {}, roundMoments(from, to, length, zone).map(label));
}
