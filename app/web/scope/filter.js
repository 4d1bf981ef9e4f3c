// A filter by label. It knows no sketch and no address, so one can stand over several sketches.

import { el, fill } from "../dom.js";
import { same, showName, showValue, valueInput } from "./labels.js";

/** The pairs in words. With `remove`, each has a button that calls it. */
export function chips(pairs, remove) {
  const chip = (pair) => el("span.chip", {}, showValue(pair[1]),
    remove && el("button", {
      type: "button", onclick: () => remove(pair),
      ariaLabel: `Remove ${pair[0]}: ${showValue(pair[1]).textContent}`,
    }, "×"));
  return [...new Set(pairs.map(([name]) => name))].map((name, position) =>
    el("span.clause", {},
      el("span.note", {}, position > 0 && "and ", showName(name), " is "),
      pairs.filter(([other]) => other === name)
        .map((pair, index) => [index > 0 && el("span.note", {}, " or "), chip(pair)])));
}

/** `changed` is given the pairs that the user wants, and `show` the pairs that are in force. */
export function labelFilter(names, changed) {
  let where = [];
  const name = el("select", { ariaLabel: "Label to filter by" },
    names.map((each) => el("option", {}, each)));
  const value = valueInput("Value to filter by");
  value.input.placeholder = "Value";
  const inForce = el("div.chips");
  function onsubmit(event) {
    event.preventDefault();
    const pair = [names[name.selectedIndex], value.get()];
    value.input.value = "";
    if (!where.some((other) => same(other, pair))) changed([...where, pair]);
  }
  function remove(pair) {
    name.focus();
    changed(where.filter((other) => !same(other, pair)));
  }
  return {
    node: el("div.filter", { role: "group", ariaLabel: "Filter" },
      el("form.inline", { onsubmit }, name, value.node, el("button", {}, "Add filter")), inForce),
    show(pairs) {
      if (!same(pairs, where)) fill(inForce, chips(pairs, remove));
      where = pairs;
    },
  };
}
