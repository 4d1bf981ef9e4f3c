import { kept, ownName } from "../scope/address.js";
import { barsFor } from "../charts/bars.js";
import { card, el, inlineForm, note, table } from "../dom.js";
import { assurance, measured, measuredRange, parseQuantiles, percentile } from "../format.js";
import { live } from "../server/live.js";

function draw(answer) {
  const { results } = answer;
  if (results.some((row) => row.estimate === null)) {
    return answer.warning ? el("p.warning", {}, answer.warning) : note("No numbers yet.");
  }
  const bar = barsFor(results);
  const rows = results.map((row) => [
    percentile(row.q), bar(row), measured(row.estimate, row), measuredRange(row, answer.confidence),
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
        row.estimate !== null && el("span.note", {}, measuredRange(row, answer.confidence)))))),
    (answer.confidence !== 1 || answer.warning) && assurance(answer),
  ]);
}

export function quantiles(sketch) {
  const input = el("input", {
    ariaLabel: "Quantiles, such as p50 p99", value: "p25 p50 p75 p90 p99", autocapitalize: "off", spellcheck: false,
  });
  const { node, refresh } = live(() =>
    sketch.ask(`quantiles?${new URLSearchParams(parseQuantiles(typed()).map((q) => ["q", q]))}`), draw);
  const typed = kept(input, ownName(sketch, "quantiles"), refresh);
  return { node: card("Quantiles", inlineForm(input, "Show"), node), refresh };
}
