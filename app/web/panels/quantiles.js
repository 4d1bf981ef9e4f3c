import { barsFor } from "../charts/bars.js";
import { card, el, note, table } from "../dom.js";
import { assurance, measured, measuredRange, percentile } from "../format.js";
import { live } from "../server/live.js";

function draw(answer) {
  const { results } = answer;
  if (results.some((row) => row.estimate === null)) {
    return answer.warning ? el("p.warning", {}, answer.warning) : note("No numbers yet.");
  }
  const bar = barsFor(results);
  const rows = results.map((row) => [
    `${row.q}`, bar(row), measured(row.estimate, row), measuredRange(row),
  ]);
  return [
    table({ Quantile: "key", "": "plot", Estimate: "number", Bounds: "bounds" }, rows),
    el("footer", {}, assurance(answer)),
  ];
}

/** The usual quantiles, as a row of figures. */
export function percentiles(sketch) {
  return live(() => sketch.ask("quantiles?q=0.5&q=0.9&q=0.99"), (answer) => [
    el("div.headline", {}, answer.results.map((row) => card(percentile(row.q),
      el("p.figure", {},
        el("strong", {}, row.estimate === null ? "–" : measured(row.estimate, row)),
        row.estimate !== null && el("span.note", {}, measuredRange(row)))))),
    (answer.confidence !== 1 || answer.warning) && assurance(answer),
  ]);
}

export function quantiles(sketch) {
  const input = el("input", {
    ariaLabel: "Quantiles, from 0 to 1", value: "0.25 0.5 0.75 0.9 0.99", spellcheck: false,
  });
  const typed = () =>
    new URLSearchParams(input.value.split(/,?\s+/).filter(Boolean).map((q) => ["q", q]));
  let asked = typed();
  const { node, refresh } = live(() => sketch.ask(`quantiles?${asked}`), draw);
  function onsubmit(event) {
    event.preventDefault();
    asked = typed();
    refresh();
  }
  const form = el("form.inline", { onsubmit }, input, el("button", {}, "Show"));
  return { node: card("Quantiles", form, node), refresh };
}
