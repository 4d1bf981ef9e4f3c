import { el } from "../dom.js";
import { live } from "../server/live.js";

const REMEMBERED = 5;

/** A box for a key, and the answer to `question` for the last few that were typed. */
export function askKeys(sketch, question, { label, button }, draw) {
  let items = [];
  const { node, refresh } = live(
    () => (items.length ? sketch.ask(question, { items }) : null), draw);
  const input = el("input", {
    ariaLabel: label, placeholder: "The exact key", autocapitalize: "off", spellcheck: false,
  });
  function onsubmit(event) {
    event.preventDefault();
    // Without this, a key that the server refused would spoil the questions after it.
    const kept = node.querySelector(".error") ? [] : items;
    items = [...new Set([input.value, ...kept])].slice(0, REMEMBERED);
    input.select();
    refresh();
  }
  return { nodes: [el("form.inline", { onsubmit }, input, el("button", {}, button)), node], refresh };
}
