// A series over time, as bars or as lines, with its bounds. Labels are HTML, so that they keep their size.
//
// A chart is {points, names, isCount, step, zone}. Each point has its `from` and `to`, and `values` with an
// answer for each name, or none if it is empty. Its `before` is the like point of the period before.

import { timeAxis, valueAxis } from "./axes.js";
import { stretchText } from "../scope/calendar.js";
import { el, note, svg } from "../dom.js";
import { compact, count, counted, measured, measuredRange, range } from "../format.js";
import { lengthText } from "../scope/window.js";

export const MOST_LINES = 4; // charts.css has a colour for each
const MOST_SPACED = 150; // past this, gaps would be wider than bars

// Chromium blurs a drawing that is stretched far more one way than the other, so its width in units is fixed.
const WIDTH = 600;

const swatch = (name, line) => el(`span.swatch.line-${line}`, {}, name);

/** The positions of each unbroken run of points that have values. */
function runsOf(points) {
  const runs = [];
  points.forEach((point, x) => {
    if (!point?.values) return;
    if (runs.at(-1)?.at(-1) === x - 1) runs.at(-1).push(x);
    else runs.push([x]);
  });
  return runs;
}

function lineAndBand(points, line, { left, y }) {
  const corners = (run, field) => {
    const corner = (x, offset) => `${left(x + offset)} ${y(points[x].values[line][field])}`;
    // A run reaches its points' edges, so that a lone point shows too.
    return [corner(run[0], 0), ...run.map((x) => corner(x, 0.5)), corner(run.at(-1), 1)];
  };
  const runs = runsOf(points);
  const band = (run) => `M${[...corners(run, "upper"), ...corners(run, "lower").reverse()].join("L")}z`;
  return svg("g", { class: `line-${line}` },
    svg("path", { class: "band", d: runs.map(band).join("") }),
    svg("path", { class: "line", d: runs.map((run) => `M${corners(run, "estimate").join("L")}`).join("") }));
}

function bars(points, { left, y }) {
  const gap = points.length <= MOST_SPACED ? 0.08 : 0;
  const path = (name, piece) => svg("path", { class: name, d: points.map(({ values }, x) => piece(values[0], x)).join("") });
  return [
    path("columns", ({ estimate }, x) => `M${left(x + gap)} ${y(0)}V${y(estimate)}h${left(1 - 2 * gap)}V${y(0)}z`),
    path(gap ? "ranges" : "ranges dense", ({ lower, upper }, x) =>
      (lower === upper ? "" : `M${left(x + 0.3)} ${y(lower)}H${left(x + 0.7)}M${left(x + 0.3)} ${y(upper)}H${left(x + 0.7)}`
        + `M${left(x + 0.5)} ${y(lower)}V${y(upper)}`)),
  ];
}

function axisFor({ points, isCount }) {
  const rows = points.flatMap((point) => [point.values ?? [], point.before?.values ?? []].flat());
  const ends = rows.flatMap((row) => {
    const [estimate, ...bounds] = [row.estimate, row.lower, row.upper].map(Number);
    // A bound far from its estimate, as after an overflow, runs off the chart and does not flatten it.
    return [estimate, ...bounds.filter((bound) => Math.abs(bound - estimate) < Math.abs(estimate))];
  });
  return valueAxis(isCount ? [0, ...ends] : ends, { isWhole: isCount });
}

/** Gives the plot, and the pieces of its legend. At least one point must have values. */
export function drawChart(chart) {
  const { points, names, isCount, step, zone } = chart;
  const { ticks, at, isLog } = axisFor(chart);
  const y = (value) => at(Number(value)).toFixed(2);
  const left = (x) => ((WIDTH * x) / points.length).toFixed(2);
  const earlier = points.map((point) => point.before);
  const lines = (of) => names.map((_, line) => lineAndBand(of, line, { left, y }));
  const isCompared = earlier.some(Boolean);
  return {
    plot: el("div.chart", {},
      el("div.values.note", {}, ticks.map((tick) => el("span", {}, compact(tick))).reverse()),
      svg("svg", { viewBox: `0 0 ${WIDTH} 100`, preserveAspectRatio: "none", "aria-hidden": true, "data-points": points.length },
        svg("path", { class: "rules", d: ticks.slice(1, -1).map((tick) => `M0 ${y(tick)}H${WIDTH}`).join("") }),
        isCount ? bars(points, { left, y }) : lines(points),
        isCompared && svg("g", { class: isCount ? "before plain-line" : "before" }, lines(earlier))),
      timeAxis(points, step, zone)),
    legend: [
      !isCount && names.map(swatch),
      isCompared && el("span.swatch.before", {}, "Period before"),
      note(`Each ${isCount ? "bar" : "point"} is ${lengthText(step)}.${isLog ? " Log scale." : ""}`),
    ],
  };
}

/** What the readout says of one point. */
export function figuresOf({ names, isCount, zone, now }, point) {
  const reading = (confidence) => (row, line) => el("p.reading", {},
    isCount ? el("span.note", {}, names[line]) : swatch(names[line], line),
    el("strong", {}, isCount ? count(row.estimate) : measured(row.estimate, row)),
    el("span.note", {}, (isCount ? range : measuredRange)(row, confidence)));
  const figures = (each) => el("div", {},
    note(stretchText(each, zone) + (each.to > now ? ", so far" : "")),
    each.values ? each.values.map(reading(each.confidence)) : el("p", {}, "No numbers"),
    each.values && !isCount && each.total !== undefined && note(`of ${counted(each.total, "number")}`),
    each.confidence === null && el("p.error", {}, "These bounds may not hold."));
  return [figures(point), point.before && figures(point.before)];
}
