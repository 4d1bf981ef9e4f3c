import { Problem } from "../server/api.js";
import { chart } from "../charts/chart.js";
import { card, el, note } from "../dom.js";
import { assurance } from "../format.js";
import { live, outdate } from "../server/live.js";
import { MOST_LINES, quantileChart } from "../charts/quantile-chart.js";
import { stepText } from "../scope/window.js";

const MEASURES = { quantiles: "Quantiles", distinct: "Distinct keys", total: "Total", query: "One key" };

export function series(sketch) {
  const measure = el("select", { ariaLabel: "Measure" },
    Object.entries(MEASURES).filter(([value]) => sketch.supports.includes(value))
      .map(([value, title]) => el("option", { value }, title)));
  const input = el("input", {
    ariaLabel: "Key to draw", placeholder: "The exact key", hidden: true,
    autocapitalize: "off", spellcheck: false,
  });
  const qs = el("input", { ariaLabel: "Quantiles to draw", value: "0.5 0.99", spellcheck: false });
  const typed = () => qs.value.split(/,?\s+/).filter(Boolean);
  let drawn = typed();
  const lines = quantileChart(() => {
    if (drawn.length && drawn.length <= MOST_LINES) {
      return sketch.ask(`series?${new URLSearchParams(drawn.map((q) => ["q", q]))}`);
    }
    throw new Problem("invalid", `Give 1 to ${MOST_LINES} quantiles, such as 0.5 0.99.`);
  });
  function load() {
    const asked = measure.value === "query" ? { item: input.value } : { measure: measure.value };
    return sketch.ask(`series?${new URLSearchParams(asked)}`);
  }
  const bars = live(load, (answer) => {
    const weakest = answer.results.find((point) => point.warning)
      ?? answer.results.reduce((a, b) => ((b.confidence ?? 0) < (a.confidence ?? 0) ? b : a));
    return [
      chart(answer),
      el("footer", {},
        note(`Each bar is ${stepText(answer.results)}.`), assurance(weakest)),
    ];
  });
  const refresh = () => (measure.value === "quantiles" ? lines : bars).refresh();
  function showControls() {
    input.hidden = measure.value !== "query";
    bars.node.hidden = measure.value === "quantiles";
    qs.hidden = lines.node.hidden = !bars.node.hidden;
  }
  input.oninput = refresh;
  qs.onchange = () => {
    drawn = typed();
    refresh();
  };
  measure.onchange = () => {
    showControls();
    outdate(node);
    input.focus();
    refresh();
  };
  showControls();
  const node = card("Over time", el("div.inline", {}, measure, input, qs), bars.node, lines.node);
  return { node, refresh };
}
