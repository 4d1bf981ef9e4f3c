// One view's panel on a stream's dashboard.

import { linkTo } from "../scope/address.js";
import { Problem, get, sketchPath } from "../server/api.js";
import { el, fill, note, setText } from "../dom.js";
import { duration, key, stretch } from "../format.js";
import { same, showName } from "../scope/labels.js";
import { outdate } from "../server/live.js";
import { figure } from "../panels/figure.js";
import { percentiles } from "../panels/quantiles.js";
import { ANSWERS, FIGURES } from "../panels/index.js";
import { scoped } from "../scope/scope.js";
import { largestGroups } from "./view-groups.js";
import { extentOf } from "../scope/window.js";

const code = (text) => el("code", {}, key({ item: `${text}` }, "empty value"));
const joined = (parts, word) => parts.map((part, index) => [index > 0 && word, part]);

/** A `where` is a list of conditions, or the values that each field may have. */
const conditions = (where = []) => Array.isArray(where) ? where.map(code) : Object.entries(where).map(
  ([name, values]) => [code(name), " is ", joined([values].flat().map(code), " or ")]);

const about = ({ field, weight, where }, stream) => [
  "of ", field ? code(field) : "events",
  weight && [", weighted by ", code(weight)],
  [...conditions(stream.where), ...conditions(where)].map((each, index) => [index ? " and " : ", where ", each]),
];

function builders({ supports, spec }, view, toggle) {
  // A view with no field has no keys to ask about.
  const has = (question) => supports.includes(question) && (view.field || ["total", "series"].includes(question));
  const figures = {
    quantiles: percentiles,
    ...FIGURES,
    total: figure("total", view.weight ? "Total weight" : "Total"),
  };
  const main = ["top", "recover", "query", "contains"].find(has);
  return [
    Object.keys(figures).filter((question) => has(question) && !["sum", "mean"].includes(question))
      .map((question) => figures[question]),
    [
      has("series") && (has("total") || has("distinct")) && ANSWERS.series,
      main && ANSWERS[main],
      spec.labels && largestGroups(view.field, toggle),
    ].filter(Boolean),
  ];
}

/** What of the dashboard's choice this sketch cannot keep to. */
function exceptions({ labels = [], window }, { where, last, longest }) {
  const missing = [...new Set(where.map(([name]) => name))].filter((name) => !labels.includes(name));
  const line = (className, lead, ...rest) => el(`p.${className}`, {}, el("strong", {}, lead), " ", rest);
  const kind = last ? "warning" : "aside";
  return [
    missing.length > 0 && line("warning", ["Not filtered by ", joined(missing.map(showName), " or "), "."],
      `This view lacks ${missing.length > 1 ? "those labels" : "that label"}`,
      where.some(([name]) => labels.includes(name))
        ? ", so only the rest of the filter applies." : ", so the filter does not apply to it."),
    longest > 0 && !window && line(kind, "All time.", "This view has no window, so the range does not apply to it."),
    window && extentOf(window) < (last || longest) &&
      line(kind, `Only the last ${duration(extentOf(window))}.`, "This view's window keeps no more."),
  ];
}

/**
 * `choice()` gives the dashboard's {where, last}, and its `longest` window in seconds. `covers` hears
 * the answers of a window; without it, the panel says itself what they cover.
 */
export function viewPanel(stream, name, { choice, toggle, covers }) {
  const [view, sketchName] = [stream.views[name], `${stream.name}:${name}`];
  const [notices, body, covered] = [el("div.notices"), el("div.body"), el("span.note.covered")];
  const node = el("section.card.view", { ariaLabel: name },
    el("div.title", {},
      el("h2", {}, el("a", { href: linkTo(sketchName), title: `Open the sketch ${sketchName}` }, name)),
      el("span.note", {}, about(view, stream)), covered, el("span.kind", {}, view.spec.kind)),
    notices, body);
  let sketch; // the one that the parts were built for
  let parts = [];
  let scopeShown;

  function scope() {
    const [{ labels = [], window }, { where, last }] = [sketch.spec, choice()];
    return { where: where.filter(([label]) => labels.includes(label)), last: window ? last : "" };
  }

  function answered(answer) {
    if (answer.from === undefined) return;
    if (covers) covers(answer);
    else setText(covered, stretch(answer));
  }

  function build(found) {
    sketch = found;
    const [figures, answers] = builders(sketch, view, toggle).map((list) =>
      list.map((builder) => scoped(builder, sketch, { scope, answered, showsCurl: false })));
    parts = [...figures, ...answers];
    node.classList.toggle("wide", answers.length > 1);
    fill(body,
      el("div.headline", {}, figures.map((part) => part.node)),
      answers.length > 0 && el("div.parts", {}, answers.map((part) => part.node)));
    follow();
  }

  /** Says whether the answers on show no longer fit the choice. */
  function follow() {
    if (!sketch) return false;
    fill(notices, exceptions(sketch.spec, choice()));
    if (same(scopeShown, scope())) return false;
    scopeShown = scope();
    outdate(body);
    setText(covered, "");
    return true;
  }

  function replaceWith(message) {
    [sketch, parts] = [undefined, []];
    fill(notices);
    setText(covered, "");
    fill(body, message);
  }

  async function refresh() {
    try {
      const found = await get(sketchPath(sketchName));
      if (found.created_at !== sketch?.created_at) build(found);
    } catch (error) {
      if (!(error instanceof Problem)) throw error;
      if (error.code === "not_found") {
        replaceWith(el("p.warning", {}, "This view's sketch has been dropped. It starts again with its next event."));
      } else if (!sketch) {
        replaceWith(el("p.error", {}, error.message));
      }
    }
    await Promise.all(parts.map((part) => part.refresh()));
  }

  fill(body, note("Loading…"));
  return { node, refresh, follow };
}
