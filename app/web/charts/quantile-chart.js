// Quantiles over time: a line for each, in a band from its lower to its upper bound.

import { timeAxis, valueAxis } from "./axes.js";
import { el, fill, note, svg } from "../dom.js";
import { compact, counted, duration, measured, measuredRange, percentile, stretch } from "../format.js";
import { live } from "../server/live.js";

export const MOST_LINES = 4; // page.css has a colour for each

const isFilled = (point) => point.results?.some((row) => row.estimate !== null);
const swatch = (row, line) => el(`span.swatch.line-${line}`, {}, percentile(row.q));

/** The positions of each unbroken run of buckets that have numbers. */
function runsOf(points) {
  const runs = [];
  points.forEach((point, x) => {
    if (!isFilled(point)) return;
    if (runs.at(-1)?.at(-1) === x - 1) runs.at(-1).push(x);
    else runs.push([x]);
  });
  return runs;
}

function lineAndBand(points, line, at) {
  const corners = (run, field) => {
    const corner = (x, offset) => `${x + offset} ${at(Number(points[x].results[line][field])).toFixed(2)}`;
    // A run reaches its buckets' edges, so that a lone bucket shows too.
    return [corner(run[0], 0), ...run.map((x) => corner(x, 0.5)), corner(run.at(-1), 1)];
  };
  const runs = runsOf(points);
  const band = (run) => `M${[...corners(run, "upper"), ...corners(run, "lower").reverse()].join("L")}z`;
  return svg("g", { class: `line-${line}` },
    svg("path", { class: "band", d: runs.map(band).join("") }),
    svg("path", { class: "line", d: runs.map((run) => `M${corners(run, "estimate").join("L")}`).join("") }));
}

function draw({ results: points, from, to }) {
  const filled = points.filter(isFilled);
  const warning = points.find((point) => point.warning)?.warning;
  if (!filled.length) return warning ? el("p.warning", {}, warning) : note("No numbers in this range.");
  // A bound far from its estimate, as after an overflow, runs off the chart and does not flatten it.
  const { ticks, at, isLog } = valueAxis(filled.flatMap((point) => point.results).flatMap((row) => {
    const [estimate, ...bounds] = [row.estimate, row.lower, row.upper].map(Number);
    return [estimate, ...bounds.filter((bound) => Math.abs(bound - estimate) < Math.abs(estimate))];
  }));
  const lines = filled.at(-1).results;
  const latest = lines.map((row) => `${percentile(row.q)} ${measured(row.estimate, row)}`).join(", ");
  return [
    el("div.chart", {},
      el("div.values.note", {}, ticks.map((tick) => el("span", {}, compact(tick))).reverse()),
      svg("svg", {
        viewBox: `0 0 ${points.length} 100`, preserveAspectRatio: "none", role: "img",
        "aria-label": `${points.length} buckets; the latest with numbers has ${latest}`,
      },
      svg("path", { class: "rules", d: ticks.slice(1, -1).map((tick) => `M0 ${at(tick)}H${points.length}`).join("") }),
      lines.map((_, line) => lineAndBand(points, line, at))),
      timeAxis(from, to)),
    el("footer", {}, lines.map(swatch),
      note(`Each ${duration(points[0].to - points[0].from)}, with bounds as a band.${isLog ? " Log scale." : ""}`),
      warning && el("p.warning", {}, warning)),
  ];
}

const figuresOf = (point) => [
  el("p.note", {}, stretch(point)),
  !isFilled(point) ? el("p", {}, "No numbers") : [
    point.results.map((row, line) => el("p.reading", {},
      swatch(row, line), el("strong", {}, measured(row.estimate, row)), el("span.note", {}, measuredRange(row)))),
    note(`of ${counted(point.total, "number")}`),
  ],
];

/** `load` gives the answer to `series?q=`. The pointer or the arrow keys pick a bucket to read. */
export function quantileChart(load) {
  let points = [];
  let picked = null;
  const region = live(load, (answer) => {
    points = answer.results;
    return draw(answer);
  });
  // These stand outside the region, so that they last while it is drawn again.
  const cursor = el("div.cursor", { hidden: true });
  const readout = el("div.readout", { hidden: true, role: "status" });
  const plot = () => region.node.querySelector("svg")?.getBoundingClientRect();

  function pick(x) {
    const [box, frame] = [plot(), node.getBoundingClientRect()];
    picked = box && x !== null ? Math.max(0, Math.min(points.length - 1, x)) : null;
    cursor.hidden = readout.hidden = picked === null;
    if (picked === null) return;
    fill(readout, figuresOf(points[picked]));
    const left = box.left - frame.left + (box.width * (picked + 0.5)) / points.length;
    const beside = left > frame.width / 2 ? left - readout.offsetWidth - 10 : left + 10;
    Object.assign(cursor.style, { left: `${left}px`, top: `${box.top - frame.top}px`, height: `${box.height}px` });
    readout.style.left = `${Math.max(0, Math.min(beside, frame.width - readout.offsetWidth))}px`;
  }
  function point({ clientX }) {
    const box = plot();
    if (box) pick(Math.floor((points.length * (clientX - box.left)) / box.width));
  }
  function onkeydown(event) {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!step) return;
    event.preventDefault();
    pick(picked === null ? points.length - 1 : picked + step);
  }
  const node = el("div.timeline", {
    tabIndex: 0, role: "group", ariaLabel: "Quantiles over time. The arrow keys read each bucket.",
    onkeydown, onpointermove: point, onpointerdown: point, onblur: () => pick(null),
    onpointerleave: ({ pointerType }) => pointerType === "mouse" && pick(null),
  }, region.node, cursor, readout);
  return { node, refresh: () => region.refresh().then(() => pick(picked)) };
}
