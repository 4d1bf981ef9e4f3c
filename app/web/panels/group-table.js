// One page of groups, as a table whose headings sort it and whose rows can be chosen.

import { barsFor } from "../charts/bars.js";
import { el } from "../dom.js";
import { pairsOf, showName, showValue } from "../scope/labels.js";

const STEPS = { ArrowDown: "nextElementSibling", ArrowUp: "previousElementSibling" };

function onkeydown(event) {
  if (!STEPS[event.key]) return;
  event.preventDefault();
  event.target.closest("tr")[STEPS[event.key]]?.querySelector("button")?.focus();
}

/** `live` gives the focus back to the button with the same value when it draws again. */
const button = (value, properties, ...children) =>
  el("button.plain", { type: "button", value, ...properties }, children);

export function markChosen(root, group) {
  const value = JSON.stringify(group);
  for (const each of root.querySelectorAll("tbody button")) {
    each.ariaPressed = `${each.value === value}`;
  }
}

/** What must be said under a list. That one group lost no row says nothing of the others. */
export function warningsOf(answers) {
  const texts = answers.map(({ warning }) => warning).filter(Boolean)
    .map((text) => text.replace("; none of them belongs in this answer", ""));
  return [...new Set(texts)]
    .filter((text) => !texts.some((other) => other !== text && other.startsWith(text)));
}

/** Without `sort`, the headings are plain. */
export function groupTable(groups, { by, measure, order, group: chosen }, { sort, select }) {
  function heading(selector, title, directions) {
    if (!sort) return plain(selector, title);
    const [first, second] = Object.keys(directions);
    const arrow = { ascending: " ↑", descending: " ↓" }[directions[order]];
    return el(selector, { scope: "col", ariaSort: directions[order] ?? null },
      button(first, { onclick: () => sort(order === first ? second : first) },
        title, el("span", { ariaHidden: "true" }, arrow)));
  }
  const plain = (selector, title) => el(selector, { scope: "col" }, title);
  const figures = groups.map(measure.read);
  // An overflow can put a bound at the end of the floats, which would flatten every bar.
  const drawn = figures.map((each) =>
    (Math.abs(Number(each.upper) - Number(each.lower)) > 1e300 ? { estimate: each.estimate } : each));
  const bar = barsFor(drawn);

  function answerCells(group, index) {
    const { estimate } = figures[index];
    return [
      measure.more ? el("td.more", {}, measure.more(group)) : el("td.plot", {}, bar(drawn[index])),
      el("td.number", {}, !measure.bounds && group.warning?.includes("may belong") && "≈",
        estimate === null ? "–" : measure.format(estimate, figures[index])),
      measure.bounds && el("td.bounds", {}, measure.bounds(group)),
    ];
  }

  function row(group, index) {
    // The overflow group has no labels to filter by, so it cannot be chosen.
    if (group.overflow) {
      const title = "The rows of all the groups that found no room";
      return el("tr.overflow", {},
        el("td.key", { colSpan: by.length }, el("span.tag", { title }, "Overflow group")),
        answerCells(group, index));
    }
    const pairs = pairsOf(group, by);
    const [first, ...others] = pairs.map(([, value]) => showValue(value));
    return el("tr", { onclick: () => select(pairs) },
      el("td.key", {}, button(JSON.stringify(pairs), {}, first)),
      others.map((value) => el("td.key", {}, value)),
      answerCells(group, index));
  }

  const table = el("table.groups", {},
    el("thead", {}, el("tr", {},
      heading("th.key", showName(by[0]), { labels: "ascending", "labels-reversed": "descending" }),
      by.slice(1).map((name) => plain("th.key", showName(name))),
      plain(measure.more ? "th.more" : "th.plot", measure.moreTitle),
      measure.unranked ? plain("th.number", measure.heading)
        : heading("th.number", measure.heading, { largest: "descending", smallest: "ascending" }),
      measure.bounds && plain("th.bounds", "Bounds"))),
    el("tbody", { onkeydown }, groups.map(row)));
  markChosen(table, chosen);
  return table;
}
