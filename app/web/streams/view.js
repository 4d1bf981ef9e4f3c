// One view's panel on a stream's dashboard.

import { linkTo } from "../scope/address.js";
import { Problem, get, sketchPath } from "../server/api.js";
import { stretchText } from "../scope/calendar.js";
import { withChange } from "../panels/changes.js";
import { el, fill, note, setText } from "../dom.js";
import { key } from "../format.js";
import { same, showName } from "../scope/labels.js";
import { outdate } from "../server/live.js";
import { notices as noticesOf } from "../notices.js";
import { figure } from "../panels/figure.js";
import { percentiles } from "../panels/quantiles.js";
import { ANSWERS, FIGURES } from "../panels/index.js";
import { scoped } from "../scope/scope.js";
import { resolved } from "../scope/span.js";
import { largestGroups } from "./view-groups.js";
import { extentOf, extentText, zoneOf } from "../scope/window.js";

const code = (text) => el("code", {}, key({ item: `${text}` }, "empty value"));
const joined = (parts, word) => parts.map((part, index) => [index > 0 && word, part]);

/** A `where` is a list of conditions, or the values that each field may have. */
const conditions = (where = []) => Array.isArray(where) ? where.map(code) : Object.entries(where).map(
  ([name, values]) => [code(name), " is ", joined([values].flat().map(code), " or ")]);

/** A derived field is named along with the field that it comes from. */
function fieldName(name, { derive = {} }) {
  const source = Object.hasOwn(derive, name) ? derive[name].from : name;
  return [code(name), source !== name && [" (from ", code(source), ")"]];
}

const about = ({ field, weight, where }, stream) => [
  "of ", field ? fieldName(field, stream) : "events",
  weight && [", weighted by ", fieldName(weight, stream)],
  [...conditions(stream.where), ...conditions(where)].map((each, index) => [index ? " and " : ", where ", each]),
];

function builders({ supports, spec }, view, toggle) {
  const has = (question) => supports.includes(question);
  const figures = {
    quantiles: percentiles,
    ...FIGURES,
    total: figure("total", view.weight ? "Total weight" : "Total"),
  };
  const main = ["top", "recover", "query", "contains"].find(has);
  return [
    Object.keys(figures).filter((question) => has(question) && !["sum", "mean"].includes(question))
      .map((question) => withChange(question, figures[question])),
    [
      has("series") && (has("total") || has("distinct")) && ANSWERS.series,
      main && withChange(main, ANSWERS[main]),
      spec.labels && largestGroups(view.field, toggle),
    ].filter(Boolean),
  ];
}

/** What of the dashboard's choice this sketch cannot keep to. */
function exceptions({ labels = [], window }, { where, span, longest }) {
  const missing = [...new Set(where.map(([name]) => name))].filter((name) => !labels.includes(name));
  const line = (className, lead, ...rest) => el(`p.${className}`, {}, el("strong", {}, lead), " ", rest);
  const isChosen = Boolean(span.last || span.to);
  const kind = isChosen ? "warning" : "aside";
  const { isKept, isShort } = window ? resolved(span, window) : {};
  return [
    missing.length > 0 && line("warning", ["Not filtered by ", joined(missing.map(showName), " or "), "."],
      `This view lacks ${missing.length > 1 ? "those labels" : "that label"}`,
      where.some(([name]) => labels.includes(name))
        ? ", so only the rest of the filter applies." : ", so the filter does not apply to it."),
    longest > 0 && !window && line(kind, "All time.", "This view has no window, so the range does not apply to it."),
    window && (!isKept ? line(kind, "Nothing in this range.", `This view's window keeps the last ${extentText(window)}.`)
      : (isChosen ? isShort : extentOf(window) < longest) &&
        line(kind, `Only the last ${extentText(window)}.`, "This view's window keeps no more.")),
  ];
}

/**
 * `choice()` gives the dashboard's {where, span}, and its `longest` window in seconds. `covers` hears
 * the answers of a window; without it, the panel says itself what they cover.
 */
export function viewPanel(stream, name, { choice, toggle, covers }) {
  const [view, sketchName] = [stream.views[name], `${stream.name}:${name}`];
  const [notices, body, covered] = [el("div.notices"), el("div.body"), el("span.note.covered")];
  const trouble = noticesOf(sketchName);
  const node = el("section.card.view", { ariaLabel: name },
    el("div.title", {},
      el("h2", {}, el("a", { href: linkTo(sketchName), title: `Open the sketch ${sketchName}` }, name)),
      el("span.note", {}, about(view, stream)), covered, el("span.kind", {}, view.spec.kind)),
    trouble.node, notices, body);
  let sketch; // the one that the parts were built for
  let parts = [];
  let groups; // the part that lists them, if there are labels
  let scopeShown;

  function scope() {
    const [{ labels = [], window }, { where, span }] = [sketch.spec, choice()];
    return { where: where.filter(([label]) => labels.includes(label)), span: window ? span : {} };
  }

  function answered(answer) {
    if (answer.from === undefined) return;
    if (covers) covers(answer);
    else setText(covered, `Covers ${stretchText(answer, zoneOf(sketch.spec.window))}`);
  }

  function build(found) {
    // A view with no field has no keys to ask about.
    sketch = view.field ? found : { ...found, supports: found.supports.filter((each) => ["total", "series"].includes(each)) };
    const [figures, answers] = builders(sketch, view, toggle).map((list) =>
      list.map((builder) => scoped(builder, sketch, { scope, answered, showsCurl: false })));
    parts = [...figures, ...answers];
    groups = sketch.spec.labels && answers.at(-1);
    node.classList.toggle("wide", answers.length > 1);
    fill(body,
      el("div.headline", {}, figures.map((part) => part.node)),
      answers.length > 0 && el("div.parts", {}, answers.map((part) => part.node)));
    follow();
  }

  /** These change with the time too, since a range leaves the window in the end. */
  function showExceptions() {
    const { spec } = sketch;
    fill(notices, exceptions(spec, choice()));
    body.hidden = Boolean(spec.window) && !resolved(scope().span, spec.window).isKept;
  }

  /** Says whether the answers on show no longer fit the choice. */
  function follow() {
    if (!sketch) return false;
    showExceptions();
    if (same(scopeShown, scope())) return false;
    scopeShown = scope();
    outdate(body);
    for (const part of parts) part.abandon();
    setText(covered, "");
    return true;
  }

  function replaceWith(message) {
    [sketch, parts] = [undefined, []];
    fill(notices);
    trouble.show(undefined);
    setText(covered, "");
    fill(body, message);
    body.hidden = false;
  }

  async function refresh() {
    try {
      const found = await get(sketchPath(sketchName));
      if (found.created_at !== sketch?.created_at) build(found);
      trouble.show(found);
    } catch (error) {
      if (!(error instanceof Problem)) throw error;
      if (error.code === "not_found") {
        replaceWith(el("p.warning", {}, "This view's sketch has been dropped. It starts again with its next event."));
      } else if (!sketch) {
        replaceWith(el("p.error", {}, error.message));
      }
    }
    if (sketch) showExceptions();
    await refreshParts(parts.filter((part) => part !== groups));
  }

  const refreshParts = (some) => Promise.all(body.hidden ? [] : some.map((part) => part.refresh()));
  const refreshGroups = () => refreshParts(parts.filter((part) => part === groups));

  fill(body, note("Loading…"));
  return { node, refresh, refreshGroups, follow };
}
