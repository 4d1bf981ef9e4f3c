import { el, table } from "../dom.js";
import { count, key, range } from "../format.js";

function span(selector, from, to) {
  const node = el(selector);
  node.style.left = `${100 * Math.min(from, to)}%`;
  node.style.width = `${100 * Math.abs(to - from)}%`;
  return node;
}

/** Gives a function that draws a row's bar and error range, on a scale that fits all `rows`. */
export function barsFor(rows) {
  const ends = rows.flatMap((row) => [row.estimate, row.lower ?? 0, row.upper ?? 0].map(Number));
  const least = Math.min(0, ...ends);
  const extent = Math.max(0, ...ends) - least || 1;
  const at = (value) => (Number(value) - least) / extent;
  return ({ estimate, lower, upper, guaranteed }) =>
    el("div.track", { ariaHidden: "true" },
      span(guaranteed === false ? "div.bar.unsure" : "div.bar", at(0), at(estimate)),
      lower !== upper && span("div.whisker", at(lower), at(upper)));
}

export function keyBars({ results: rows, confidence }) {
  const bar = barsFor(rows);
  const estimate = (row) => [
    row.guaranteed === false && el("abbr", { title: "Not proved to belong here" }, "? "),
    count(row.estimate),
  ];
  return table(
    { Key: "key", "": "plot", Estimate: "number", Bounds: "bounds" },
    rows.map((row) => [key(row), bar(row), estimate(row), range(row, confidence)]));
}
