// Round values to mark on a chart's axes.

import { el } from "../dom.js";

const WIDEST_LINEAR = 100; // past this ratio, the lowest line would lie flat on the axis
const MOST_STEPS = 5;

function multiples(step, least, most) {
  const first = Math.floor(least / step);
  const length = Math.max(Math.ceil(most / step) - first, 1) + 1;
  return Array.from({ length }, (_, index) => (first + index) * step);
}

/** `at` gives a value's distance from the top, from 0 to 100. */
export function valueAxis(values) {
  const least = values.reduce((a, b) => Math.min(a, b));
  const most = values.reduce((a, b) => Math.max(a, b));
  const isLog = least > 0 && most / least > WIDEST_LINEAR;
  let ticks;
  if (isLog) {
    const [low, high] = [least, most].map(Math.log10);
    ticks = multiples(Math.ceil((high - low) / MOST_STEPS), low, high).map((power) => 10 ** power);
  } else {
    const [low, high] = [Math.min(0, least), Math.max(0, most)];
    const rough = (high - low || 1) / MOST_STEPS;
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

const DAY = 86400;
const TIME_STEPS = [1, 2, 5, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, DAY];

/** A row of the moments that are round in the browser's time zone. */
export function timeAxis(from, to) {
  const rough = (to - from) / MOST_STEPS;
  const step = TIME_STEPS.find((each) => each >= rough) ?? Math.ceil(rough / DAY) * DAY;
  const shift = -60 * new Date(1000 * to).getTimezoneOffset();
  const format = new Intl.DateTimeFormat("en", step >= DAY ? { month: "short", day: "numeric" } : {
    hour: "2-digit", minute: "2-digit", hourCycle: "h23", ...(step < 60 && { second: "2-digit" }),
  });
  function label(time) {
    const node = el("span", {}, format.format(1000 * time));
    node.style.left = `${(100 * (time - from)) / (to - from)}%`;
    return node;
  }
  const times = multiples(step, from + shift, to + shift).map((local) => local - shift)
    .filter((time) => time >= from && time < to);
  return el("div.moments.note", {}, times.map(label));
}
