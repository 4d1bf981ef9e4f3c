import { singly, writer } from "./server/write.js";
import { el, statusLine } from "./dom.js";

/** A `button` that opens a `question`, whose answer drops the sketch or stream at `path`. */
export function dropper(path, label, text, dropped) {
  const [write, status] = [writer(), statusLine()];
  async function drop() {
    try {
      await write("DELETE", path);
      dropped();
    } catch (error) {
      status.fail(error.message);
    }
  }
  function ask(isAsking) {
    question.hidden = !isAsking;
    status.say("");
    (isAsking ? keep : button).focus();
  }
  const button = el("button.last", { onclick: () => ask(true) }, label);
  const keep = el("button", { onclick: () => ask(false) }, "Keep it");
  const question = el("div.warning.inline.wraps", { hidden: true },
    el("p.position", {}, `${text} This cannot be undone.`),
    el("div.inline", {}, el("button.danger", { onclick: singly(drop) }, "Drop it"), keep), status.node);
  return { button, question };
}
