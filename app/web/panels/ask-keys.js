import { allChosen, choose, ownName, watch } from "../scope/address.js";
import { el } from "../dom.js";
import { live } from "../server/live.js";

const REMEMBERED = 5;

/** A box for a key, and the answer to `question` for the last few that were typed. */
export function askKeys(sketch, question, { label, button }, draw) {
  const name = ownName(sketch, question);
  const items = () => allChosen(name).slice(0, REMEMBERED);
  const { node, refresh } = live(
    () => (items().length ? sketch.ask(question, { items: items() }) : null), draw);
  watch(node, name, refresh);
  const input = el("input", {
    ariaLabel: label, placeholder: "The exact key", autocapitalize: "off", spellcheck: false,
  });
  function onsubmit(event) {
    event.preventDefault();
    // Without this, a key that the server refused would spoil the questions after it.
    const kept = node.querySelector(".error") ? [] : items();
    choose({ [name]: [...new Set([input.value, ...kept])].slice(0, REMEMBERED) });
    input.select();
  }
  return { nodes: [el("form.inline", { onsubmit }, input, el("button", {}, button)), node], refresh };
}
