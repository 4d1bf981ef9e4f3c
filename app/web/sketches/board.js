// One sketch's panels, under the span, the filter and the group that the address names.

import { choose, chosen } from "../scope/address.js";
import { withChange } from "../panels/changes.js";
import { el, fill } from "../dom.js";
import { chips, labelFilter } from "../scope/filter.js";
import { notices } from "../notices.js";
import { narrowed, same } from "../scope/labels.js";
import { outdate } from "../server/live.js";
import { groups } from "../panels/groups.js";
import { sites } from "../panels/sites.js";
import { ACTIONS, ANSWERS, FIGURES } from "../panels/index.js";
import { paced } from "../server/poll.js";
import { scoped } from "../scope/scope.js";
import { seldomIfPast, spanIn } from "../scope/span.js";
import { spanPicker } from "../scope/span-picker.js";

const nodesOf = (panels) => panels.map((panel) => panel.node);
const refreshAll = (panels) => Promise.all(panels.map((panel) => panel.refresh?.()));
const filterBy = (where) => choose({ where, group: [], page: "" });

/** Says which groups the panels under it are about. */
function subject({ where, group }) {
  const pairs = narrowed(where, group);
  return [
    el("strong", {}, pairs.length ? "Answers where" : "Answers for all groups"),
    chips(pairs),
    group.length > 0 && [
      el("button", { onclick: () => filterBy(pairs) }, "Use as filter"),
      el("button", { onclick: () => choose({ group: [] }) }, "Clear group"),
    ],
  ];
}

/** `refresh` is for each poll, `described` for each description, and `follow` for each change of the address. */
export function board(sketch) {
  const { labels, window } = sketch.spec;
  function read() {
    const choice = chosen();
    return { ...choice, span: window ? spanIn(choice) : {}, ...(!labels && { where: [], group: [] }) };
  }
  let choice = read();
  const scope = () => ({ where: narrowed(choice.where, choice.group), span: choice.span });

  const span = window && spanPicker([window]);
  const filter = labels && labelFilter(labels, filterBy);
  const trouble = notices(sketch.name);
  const table = labels && scoped(groups(choose), sketch, {
    scope: () => ({ where: choice.where, span: choice.span }),
  });
  const offered = (builders) => Object.keys(builders)
    .filter((question) => sketch.supports.includes(question))
    .map((question) =>
      scoped(withChange(question, builders[question]), sketch, { scope, answered: span?.answered, changed: refresh }));
  const [figures, answers, actions] = [FIGURES, ANSWERS, ACTIONS].map(offered);
  const shares = scoped(sites, sketch, { scope });
  const inScope = [...figures, ...answers, shares, ...actions];
  const about = el("div.chips.subject", { hidden: !labels });
  const headline = el("div.figures", {}, nodesOf(figures));

  async function refresh() {
    // The list of groups reads every group of every bucket, so the other answers go first.
    await refreshAll(inScope);
    if (table) await table.refresh();
  }

  function show() {
    span?.show(choice.span);
    filter?.show(choice.where);
    table?.show(choice);
    fill(about, subject(choice));
    for (const panel of inScope) panel.follow?.();
  }

  function follow() {
    const [before, { group, where }] = [scope(), choice];
    choice = read();
    // The table asks again as it is shown, which is what drops its abandoned answer.
    if (table && !same([where, before.span], [choice.where, choice.span])) table.abandon();
    show();
    if (choice.group.length && !same(group, choice.group)) headline.scrollIntoView({ block: "nearest" });
    if (same(before, scope())) return;
    nodesOf(inScope).forEach(outdate);
    for (const panel of inScope) panel.abandon();
    refreshAll(inScope);
  }

  show();
  return {
    nodes: [trouble.node, span?.node, filter?.node, table?.node, about, headline,
      nodesOf([...answers, shares, ...actions])],
    refresh: seldomIfPast(labels ? paced(refresh) : refresh, () => choice.span, () => headline.parentNode),
    described: trouble.show,
    follow,
  };
}
