import { sketchPath } from "../server/api.js";
import { curlBox } from "../server/curl.js";
import { singly, writer } from "../server/write.js";
import { draft } from "../drafts.js";
import { card, el, note, statusLine } from "../dom.js";
import { count, counted } from "../format.js";
import { parameters, showName, valueInput, valuesOf } from "../scope/labels.js";

const LONGEST_INLINE = 600;

/** The server numbers the keys that it was sent from 0, and the user sees lines, some of them blank. */
const byLine = (message, lines) => message.replace(/^the (\w+) at position (\d+)/,
  (_, noun, position) => `the ${noun} on line ${count(lines[position].number)}`);

export function insert(sketch, changed) {
  const takesNumbers = sketch.supports.includes("quantiles");
  const [noun, title] = takesNumbers ? ["number", "Numbers"] : ["key", "Keys"];
  const input = el("textarea", {
    ariaLabel: `${title}, one a line`, placeholder: `Paste ${noun}s, one a line`, rows: 3,
    autocapitalize: "off", spellcheck: false,
  });
  const status = statusLine();
  const curl = curlBox();
  const lines = () => input.value.split("\n")
    .map((line, index) => ({ item: takesNumbers ? line.trim() : line, number: index + 1 }))
    .filter(({ item }) => /[^ \t]/.test(item));
  const keys = () => lines().map(({ item }) => item);
  const labels = (sketch.spec.labels ?? []).map((name) => ({ name, ...valueInput(`Label ${name}`) }));
  const labelFields = el("fieldset.fields", {},
    labels.map(({ name, node }) => el("div.field", {}, showName(name), node)));
  function path(action) {
    const query = parameters("label", labels.map(({ name, get }) => [name, get()])).join("&");
    return sketchPath(sketch.name, action) + (query && `?${query}`);
  }
  const write = writer(sketch.created_at);

  function edited() {
    const items = input.value.length <= LONGEST_INLINE ? keys() : [];
    const content = items.length ? { body: { items } } : { file: `${noun}s.txt` };
    curl.show("POST", path("insert"), content);
  }

  /** A label that the scope gives one value starts with that value. */
  function follow() {
    for (const label of labels) {
      const pairs = valuesOf(sketch.scope().where, label.name);
      const lone = pairs.length === 1 ? pairs[0][1] : undefined;
      if (lone === label.followed) continue;
      label.followed = lone;
      label.set(lone ?? "");
    }
    // What was typed on an earlier visit keeps the labels that it was typed with.
    if (isNew) typed.restore();
    isNew = false;
    edited();
  }

  async function send(action, done) {
    const items = keys();
    if (input.readOnly) return;
    if (!items.length) return status.fail(`Type or paste at least one ${noun}.`);
    input.readOnly = labelFields.disabled = true;
    try {
      const reply = await write("POST", path(action), { items });
      status.say(`${done} ${counted(reply.applied, noun)}.`);
      input.value = "";
      typed.forget();
      edited();
      changed();
    } catch (error) {
      status.fail(error.code === "unknown_outcome" ? error.message
        : `Nothing was ${done.toLowerCase()}: ${byLine(error.message, lines()).replace(/\.$/, "")}.`);
    } finally {
      input.readOnly = labelFields.disabled = false;
    }
  }

  // A delete from a window must have the time of its insert, which the page does not know.
  const deletes = sketch.supports.includes("delete");
  const node = card(`Add ${noun}s`, labels.length > 0 && labelFields, input,
    el("div.inline.wraps", {},
      el("button.primary", { onclick: singly(() => send("insert", "Inserted")) }, "Insert"),
      deletes && !sketch.spec.window && el("button", { onclick: singly(() => send("delete", "Deleted")) }, "Delete"),
      status.node),
    curl.node,
    deletes && sketch.spec.window && note(
      ["To delete from a window, use the API, and give the time of the insert as ", el("code", {}, "at"), "."]));
  const typed = draft(node, `${sketch.name} ${sketch.created_at}`);
  let isNew = true;
  node.oninput = () => {
    if (input.value) typed.save();
    else typed.forget();
    edited();
  };
  return { node, follow };
}
