// What a panel adds while its span is compared with the period before.

import { barsFor } from "../charts/bars.js";
import { el, note, table } from "../dom.js";
import { assurance, count, key, measured, measuredRange, percentile, range } from "../format.js";
import { fromText, pairsOf, showName, showValue } from "../scope/labels.js";
import { live } from "../server/live.js";
import { lengthText } from "../scope/window.js";

const ROWS = 7;

const signed = (value) => `${Number(value) >= 0.5 ? "+" : ""}${count(value)}`;

const since = (sketch) => `${lengthText(sketch.span().against)} earlier`;

const doubts = (answer) => (answer.confidence === null || answer.warning) && assurance(answer);

/** The server bounds the change of a count, and allows for the buckets that either span cuts. */
const ofCount = (question) => ({
  load: (sketch) => sketch.askChange(question),
  draw: (answer, sketch) => [
    el("p", {}, el("b", {}, signed(answer.estimate)), " ",
      el("span.note", {}, `(${range(answer, answer.confidence)}) from ${since(sketch)}`)),
    doubts(answer),
  ],
});

/** Any other figure is shown as it was then, with its own bounds. */
const asItWas = (question) => ({
  load: (sketch) => sketch.askEarlier(question),
  draw: (answer, sketch) => [
    el("p.inline.wraps", {}, el("span.note", {}, `${since(sketch).replace(/^a/, "A")}:`),
      (answer.results ?? [answer]).map((row) => el("span", {},
        row.q !== undefined && el("span.note", {}, `${percentile(row.q)} `),
        row.estimate === null ? "–"
          : [el("b", {}, measured(row.estimate, row)), el("span.note", {}, ` (${measuredRange(row, answer.confidence)})`)]))),
    doubts(answer),
  ],
});

/** A list of the largest changes. Each row has its `name`, and may have its own `confidence`. */
function largest(sketch, what, heading, all, ...remarks) {
  const rows = all.filter(({ lower, upper }) => lower || upper);
  const bar = barsFor(rows);
  return [
    el("h3", {}, `Largest changes in ${what} from ${since(sketch)}`),
    !rows.length ? note("No change to list.") : table({ [heading]: "key", "": "plot", Change: "number", Bounds: "bounds" },
      rows.map((row) => [row.name, bar(row), signed(row.estimate), range(row, row.confidence)])),
    el("footer", {}, remarks),
  ];
}

const ofTopKeys = {
  load: (sketch) => sketch.askChange(`top?k=${ROWS}`),
  draw: ({ results, unlisted, confidence, warning }, sketch) =>
    largest(sketch, "count", "Key", results.map((row) => ({ ...row, name: key(row), confidence })),
      unlisted !== 0 && note(unlisted === null ? "Another key may have changed more."
        : `No other key changed by more than ${count(unlisted)}.`),
      assurance({ confidence, warning })),
};

const CHANGES = {
  total: ofCount("total"), distinct: ofCount("distinct"), top: ofTopKeys,
  sum: asItWas("sum"), mean: asItWas("mean"), f2: asItWas("f2"), quantiles: asItWas("quantiles?q=0.5&q=0.9&q=0.99"),
};

/** The panel, with a region at its end that is empty unless the span is compared. */
function extended(panel, sketch, change) {
  if (!change || !sketch.spec.window) return panel;
  async function load() {
    const { against, earlier, isEarlierShort } = sketch.span();
    // Set against a period that is partly gone, anything would seem to have grown.
    return against && { earlier, answer: !isEarlierShort && await change.load(sketch) };
  }
  const region = live(load, ({ earlier, answer }) => el("div.change", {},
    answer ? change.draw(answer, sketch) : note(`The period before is ${earlier ? "only partly" : "not"} kept.`)));
  const node = panel.node.matches(".card") ? panel.node : el("div", {}, panel.node);
  node.append(region.node);
  return { ...panel, node, refresh: () => Promise.all([panel.refresh(), region.refresh()]) };
}

/** The builder of a question's panel, with its change added if it has one. */
export const withChange = (question, build) => (sketch, changed) =>
  extended(build(sketch, changed), sketch, CHANGES[question]);

/** Adds the groups that changed most to a panel of groups by `label()`. Only counts have a change by group. */
export function withGroupChanges(panel, sketch, label) {
  const question = ["distinct", "total"].find((each) => sketch.supports.includes(each));
  const nameOf = (group) => (group.overflow ? "overflow group" : showValue(pairsOf(group, [label()])[0][1]));
  return extended(panel, sketch, question && {
    load: () => sketch.askChange(`${question}?by=${fromText(label())}&limit=${ROWS}`),
    draw({ groups }) {
      const weakest = groups.reduce((a, b) => ((b.confidence ?? 0) < (a.confidence ?? 0) ? b : a), { confidence: 1 });
      return largest(sketch, question === "total" ? "total" : "distinct keys", showName(label()).textContent,
        groups.map((group) => ({ ...group, name: nameOf(group) })), assurance(weakest));
    },
  });
}
