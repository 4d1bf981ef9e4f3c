// The sum and the mean of a sketch's numbers, and the share of them at or under a value.

import { kept, ownName } from "../scope/address.js";
import { card, el, inlineForm, note, table } from "../dom.js";
import { assurance, measured, measuredRange, parseNumbers, percent, percentRange } from "../format.js";
import { live } from "../server/live.js";

export const measuredFigure = (question, title) => (sketch) => {
  const { node, refresh } = live(() => sketch.ask(question), (answer) => [
    el("p.figure", {},
      el("strong", {}, answer.estimate === null ? "–" : measured(answer.estimate, answer)),
      answer.lower !== null && el("span.note", {}, measuredRange(answer))),
    (answer.confidence !== 1 || answer.warning) && assurance(answer),
  ]);
  return { node: card(title, node), refresh };
};

function draw(answer) {
  if (answer.results.some((row) => row.estimate === null)) {
    return answer.warning ? el("p.warning", {}, answer.warning) : note("No numbers yet.");
  }
  const rows = answer.results.map((row) => [
    measured(row.value, { lower: row.value, upper: row.value }),
    percent(row.estimate), percentRange(row, answer.confidence),
  ]);
  return [
    table({ "At or under": "key", Share: "number", Bounds: "bounds" }, rows),
    el("footer", {}, assurance(answer)),
  ];
}

export function rank(sketch) {
  const input = el("input", { ariaLabel: "Values to rank", placeholder: "Such as 100 300", spellcheck: false });
  function load() {
    const values = parseNumbers(typed());
    return values.length ? sketch.ask(`rank?${new URLSearchParams(values.map((value) => ["value", value]))}`) : null;
  }
  const { node, refresh } = live(load, draw);
  const typed = kept(input, ownName(sketch, "rank"), refresh);
  return { node: card("Share under a value", inlineForm(input, "Rank"), node), refresh };
}
