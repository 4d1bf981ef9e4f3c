// A filter by label. It knows no sketch and no address, so one can stand over several sketches.

import { el, fill } from "../dom.js";
import { same, showName, showValue, valueInput, valuesOf } from "./labels.js";

const TESTS = {
  "": "is", "!=": "is not", "~": "matches", "!~": "does not match",
  ">=": "is at least", ">": "is over", "<=": "is at most", "<": "is under",
};

/** The pairs in words. With `remove`, each has a button that calls it. */
export function chips(pairs, remove) {
  const chip = (pair) => el("span.chip", {}, showValue(pair[1]),
    remove && el("button", {
      type: "button", onclick: () => remove(pair),
      ariaLabel: `Remove ${pair[0]}${pair[2] ? ` ${TESTS[pair[2]]}` : ":"} ${showValue(pair[1]).textContent}`,
    }, "×"));
  const clauses = [
    ...[...new Set(pairs.map(([name]) => name))].map((name) => valuesOf(pairs, name)),
    ...pairs.filter(([, , operator]) => operator).map((pair) => [pair]),
  ].filter((clause) => clause.length);
  return clauses.map((clause, position) => {
    const [[name, , operator = ""]] = clause;
    return el("span.clause", {},
      el("span.note", {}, position > 0 && "and ", showName(name), ` ${TESTS[operator]} `),
      clause.map((pair, index) => [index > 0 && el("span.note", {}, " or "), chip(pair)]));
  });
}

/** `changed` is given the pairs that the user wants, and `show` the pairs that are in force. */
export function labelFilter(names, changed) {
  let where = [];
  const name = el("select", { ariaLabel: "Label to filter by" },
    names.map((each) => el("option", {}, each)));
  const test = el("select.test", {
    ariaLabel: "Test to filter by",
    onchange: () => (value.input.placeholder = /~/.test(test.value) ? "Pattern" : /[<>]/.test(test.value) ? "Number" : "Value"),
  }, Object.entries(TESTS).map(([operator, words]) => el("option", { value: operator }, words)));
  const value = valueInput("Value to filter by");
  value.input.placeholder = "Value";
  const inForce = el("div.chips");
  function onsubmit(event) {
    event.preventDefault();
    const pair = [names[name.selectedIndex], value.get(), ...(test.value ? [test.value] : [])];
    value.input.value = "";
    if (!where.some((other) => same(other, pair))) changed([...where, pair]);
  }
  function remove(pair) {
    name.focus();
    changed(where.filter((other) => !same(other, pair)));
  }
  return {
    node: el("div.filter", { role: "group", ariaLabel: "Filter" },
      el("form.inline", { onsubmit }, name, test, value.node, el("button", {}, "Add filter")), inForce),
    show(pairs) {
      if (!same(pairs, where)) fill(inForce, chips(pairs, remove));
      where = pairs;
    },
  };
}
