// The sum and the mean of a sketch's numbers, and the share of them at or under a value.

import { card, el, note, table } from "../dom.js";
import { assurance, measured, measuredRange, percent } from "../format.js";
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

/** In hundredths of a percent, rounded so that a bound does not move inwards. */
const rounded = (round, share) => `${round(share * 1e4) / 100}%`;

function draw(answer) {
  if (answer.results.some((row) => row.estimate === null)) {
    return answer.warning ? el("p.warning", {}, answer.warning) : note("No numbers yet.");
  }
  const rows = answer.results.map(({ value, estimate, lower, upper }) => [
    `${value}`, estimate > 0.999 && estimate < 1 ? rounded(Math.floor, estimate) : percent(estimate),
    `${rounded(Math.floor, lower)} to\u00a0${rounded(Math.ceil, upper)}`,
  ]);
  return [
    table({ "At or under": "key", Share: "number", Bounds: "bounds" }, rows),
    el("footer", {}, assurance(answer)),
  ];
}

export function rank(sketch) {
  const input = el("input", { ariaLabel: "Values to rank", placeholder: "Such as 100 300", spellcheck: false });
  let values = [];
  const load = async () => (values.length
    ? sketch.ask(`rank?${new URLSearchParams(values.map((value) => ["value", value]))}`) : null);
  const { node, refresh } = live(load, draw);
  function onsubmit(event) {
    event.preventDefault();
    values = input.value.split(/,?\s+/).filter(Boolean);
    refresh();
  }
  const form = el("form.inline", { onsubmit }, input, el("button", {}, "Rank"));
  return { node: card("Share under a value", form, node), refresh };
}
