// A window's course over time. Its step follows the span, and what it draws is kept in the address.

import { kept, ownName } from "../scope/address.js";
import { Problem } from "../server/api.js";
import { earlierBy, spelling } from "../scope/calendar.js";
import { MOST_LINES } from "../charts/chart.js";
import { card, el, note } from "../dom.js";
import { assurance, parseQuantiles, percentile } from "../format.js";
import { outdate } from "../server/live.js";
import { chooseSpan } from "../scope/span.js";
import { timeline } from "../charts/timeline.js";
import { stepFor } from "../scope/window.js";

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

function remarks({ points, against, earlier }) {
  // The first step may start before what is kept. Its readout says so, and it does not speak for the rest.
  const all = points.slice(points.length > 1 ? 1 : 0).flatMap((point) => [point, point.before ?? []].flat());
  const weakest = all.find((point) => point.warning)
    ?? all.reduce((a, b) => ((b.confidence ?? 0) < (a.confidence ?? 0) ? b : a));
  return [against && !earlier && note("The period before is not kept."), assurance(weakest)];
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
    const step = stepFor(sketch.spec.window, earlier ? [span, earlier] : [span], now);
    const path = `series?${new URLSearchParams([...asked, ["step", spelling(step)]])}`;
    const [points, before] = await Promise.all(
      [sketch.ask(path).then(pointsIn), earlier && sketch.askEarlier(path).then(pointsIn)]);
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
