// A window's course over time. Its step follows the span, and what it draws is kept in the address.

import { kept, ownName } from "../scope/address.js";
import { Problem } from "../server/api.js";
import { earlierBy, secondsOf, spelling } from "../scope/calendar.js";
import { MOST_LINES } from "../charts/chart.js";
import { card, el, note } from "../dom.js";
import { assurance, parseQuantiles, percentile } from "../format.js";
import { outdate } from "../server/live.js";
import { chooseSpan } from "../scope/span.js";
import { timeline } from "../charts/timeline.js";
import { stepFor } from "../scope/window.js";

const FEWEST_POINTS = 12;

const MEASURES = {
  quantiles: "Quantiles", distinct: "Distinct keys", total: "Total", mean: "Mean", sum: "Sum", query: "One key",
};

/** The parameters that ask for a measure, and the names of what they give. */
function questionFor(measure, key, quantiles) {
  if (measure === "query") return { asked: [["item", key]], names: ["Count"], isCount: true };
  if (measure !== "quantiles") {
    return { asked: [["measure", measure]], names: [MEASURES[measure]], isCount: ["total", "distinct"].includes(measure) };
  }
  const qs = parseQuantiles(quantiles);
  if (qs.length > MOST_LINES) throw new Problem("invalid", `Give at most ${MOST_LINES} quantiles, such as p50 p99.`);
  return { asked: qs.map((q) => ["q", q]), names: qs.map(percentile), isCount: false };
}

const pointsIn = ({ results }) => results.map((point) => {
  const values = point.results ?? [point];
  return { ...point, values: values[0].estimate === null ? undefined : values };
});

const hasData = ({ values }) => values?.some(({ estimate }) => Number(estimate) !== 0);

/**
 * The part of a whole window that has data, in the finest step that fits it. Each answer shows where the data
 * lies, so that the next can look closer. `course` gives the points of a step and of the times that it is asked.
 */
async function fitted(window, span, course) {
  let step = stepFor(window, [span], span.now);
  let points = await course(step);
  for (let isFitted = false; points.some(hasData); isFitted = true) {
    const [first, last] = [points.findIndex(hasData), points.findLastIndex(hasData)];
    // A lull up to now is worth seeing, unless it would crowd out the data.
    const end = points.length - last > Math.max(last - first, FEWEST_POINTS) ? last + 1 : points.length;
    const part = { from: points[first].from, to: points[end - 1].to };
    const finer = stepFor(window, [part], span.now);
    if (secondsOf(finer) >= secondsOf(step)) {
      const start = Math.max(0, Math.min(first, end - FEWEST_POINTS));
      const shown = points.slice(start, Math.max(end, FEWEST_POINTS));
      return { step, points: shown, isFitted: isFitted || shown.length < points.length };
    }
    [step, points] = [finer, await course(finer, part.to > span.now ? { from: part.from } : part)];
  }
  return { step, points };
}

function remarks({ points, against, earlier, isFitted }) {
  // The first step may start before what is kept. Its readout says so, and it does not speak for the rest.
  const all = points.slice(points.length > 1 ? 1 : 0).flatMap((point) => [point, point.before ?? []].flat());
  const weakest = all.find((point) => point.warning)
    ?? all.reduce((a, b) => ((b.confidence ?? 0) < (a.confidence ?? 0) ? b : a));
  return [
    isFitted && note("Only the time with data is drawn."),
    against && !earlier && note("The period before is not kept."),
    assurance(weakest),
  ];
}

export function series(sketch) {
  const select = el("select", { ariaLabel: "Measure" },
    Object.entries(MEASURES).filter(([value]) => sketch.supports.includes(value))
      .map(([value, title]) => el("option", { value }, title)));
  const box = (ariaLabel, more) => el("input", { ariaLabel, autocapitalize: "off", spellcheck: false, ...more });
  const keyBox = box("Key to draw", { placeholder: "The exact key" });
  const quantilesBox = box("Quantiles to draw", { value: "p50 p99" });
  const [measure, key, quantiles] = Object.entries({ draw: select, key: keyBox, lines: quantilesBox })
    .map(([name, control]) => kept(control, ownName(sketch, name), changed));

  async function load() {
    const { asked, ...question } = questionFor(measure(), key(), quantiles());
    const span = sketch.span();
    const { against, earlier, now, zone } = span;
    const path = (step) => `series?${new URLSearchParams([...asked, ["step", spelling(step)]])}`;
    const course = (step, times) => sketch.ask(path(step), undefined, times).then(pointsIn);
    const { last, to } = sketch.scope().span;
    if (!last && !to) return { ...question, ...span, ...await fitted(sketch.spec.window, span, course) };
    const step = stepFor(sketch.spec.window, earlier ? [span, earlier] : [span], now);
    const [points, before] = await Promise.all([course(step), earlier && sketch.askEarlier(path(step)).then(pointsIn)]);
    for (const point of before ? points : []) {
      const middle = (point.from + Math.min(point.to, now)) / 2;
      const like = earlierBy(Math.floor(middle), against, zone);
      point.before = before.find(({ from, to }) => from <= like && like < to);
    }
    return { ...question, ...span, points, step };
  }

  function showControls() {
    keyBox.hidden = measure() !== "query";
    quantilesBox.hidden = measure() !== "quantiles";
  }

  function changed() {
    showControls();
    if (document.activeElement === select) keyBox.focus();
    outdate(section);
    refresh();
  }

  const { node, refresh } = timeline(load, remarks, chooseSpan);
  const section = card("Over time", el("div.inline", {}, select, keyBox, quantilesBox), node);
  showControls();
  return { node: section, refresh };
}
