// A bar for each bucket, with its bounds. Labels are HTML, so that they keep their size.

import { timeAxis } from "./axes.js";
import { el, svg } from "../dom.js";
import { count, range, stretch } from "../format.js";

const MOST_SPACED = 150; // past this, gaps would be wider than bars
const MOST_TITLED = 1500;

export function chart({ results: points, from, to }) {
  const ends = points.flatMap((point) => [point.estimate, point.lower, point.upper].map(Number));
  const least = Math.min(0, ...ends);
  const most = Math.max(0, ...ends) || (least ? 0 : 1);
  const y = (value) => (100 * (most - Number(value))) / (most - least);
  const gap = points.length <= MOST_SPACED ? 0.08 : 0;
  const path = (name, piece) => svg("path", { class: name, d: points.map(piece).join("") });
  const bars = path("columns", ({ estimate }, x) =>
    `M${x + gap} ${y(0)}V${y(estimate)}h${1 - 2 * gap}V${y(0)}z`);
  const bounds = path("ranges", ({ lower, upper }, x) => (lower === upper ? ""
    : `M${x + 0.3} ${y(lower)}h.4m-.2 0V${y(upper)}m-.2 0h.4`));
  const titles = points.length > MOST_TITLED ? [] : points.map((point, x) =>
    svg("rect", { x, width: 1, height: 100 }, svg("title", {},
      `${stretch(point)}: ${count(point.estimate)} (${range(point, point.confidence)})`)));
  const label = (text) => el("span", {}, text);
  return el("div.chart", {},
    el("div.scale.note", {}, label(count(most)), label(count(least))),
    svg("svg", {
      viewBox: `0 0 ${points.length} 100`, preserveAspectRatio: "none", role: "img",
      "aria-label": `${points.length} buckets; the latest has ${count(points.at(-1).estimate)}`,
    }, bars, bounds, titles),
    timeAxis(from, to));
}
