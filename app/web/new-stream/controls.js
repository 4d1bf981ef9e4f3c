// The controls that the parts of the form share.

import { el, fill } from "../dom.js";
import { showName } from "../scope/labels.js";

export const textInput = (properties) =>
  el("input", { autocomplete: "off", autocapitalize: "off", spellcheck: false, ...properties });

/** A menu of fields' names. With `none`, the first option is for no field, and has the value "". */
export function fieldSelect(none) {
  const node = el("select");
  return {
    node,
    /** The field that is chosen stays in the menu, even if the sample has lost it. */
    offer(fields, { chosen = node.value, secrets = [] } = {}) {
      const names = new Set([...fields.map(({ name }) => name), chosen].filter(Boolean));
      const text = (name) => showName(name).textContent + (secrets.some((field) => field.name === name) ? " (looks secret)" : "");
      fill(node, none && el("option", { value: "" }, none), [...names].map((value) => el("option", { value }, text(value))));
      node.value = chosen;
    },
  };
}
