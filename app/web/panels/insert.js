import { request, sketchPath } from "../server/api.js";
import { curlBox } from "../server/curl.js";
import { card, el, statusLine } from "../dom.js";
import { count } from "../format.js";
import { parameters, showName, valueInput } from "../scope/labels.js";

const LONGEST_INLINE = 600;

export function insert(sketch, changed) {
  const takesNumbers = sketch.supports.includes("quantiles");
  const [noun, title] = takesNumbers ? ["number", "Numbers"] : ["key", "Keys"];
  const input = el("textarea", {
    ariaLabel: `${title}, one a line`, placeholder: `Paste ${noun}s, one a line`, rows: 3,
    autocapitalize: "off", spellcheck: false, oninput: edited,
  });
  const status = statusLine();
  const curl = curlBox();
  const keys = () => input.value.split("\n").filter((line) => /[^ \t]/.test(line))
    .map((line) => (takesNumbers ? line.trim() : line));
  const labels = (sketch.spec.labels ?? []).map((name) => ({ name, ...valueInput(`Label ${name}`) }));
  const labelFields = el("fieldset.fields", { oninput: edited },
    labels.map(({ name, node }) => el("div.field", {}, showName(name), node)));
  function path(action) {
    const query = parameters("label", labels.map(({ name, get }) => [name, get()])).join("&");
    return sketchPath(sketch.name, action) + (query && `?${query}`);
  }
  let attempt;
  let sending = false;

  function edited() {
    // Sending the same text again after a lost reply must not count it twice.
    attempt = crypto.getRandomValues(new Uint32Array(4)).join("-");
    const items = input.value.length <= LONGEST_INLINE ? keys() : [];
    const content = items.length ? { body: { items } } : { file: `${noun}s.txt` };
    curl.show("POST", path("insert"), content);
  }

  /** A label that the scope gives one value starts with that value. */
  function follow() {
    for (const label of labels) {
      const pairs = sketch.scope().where.filter(([name]) => name === label.name);
      const lone = pairs.length === 1 ? pairs[0][1] : undefined;
      if (lone === label.followed) continue;
      label.followed = lone;
      label.set(lone ?? "");
      edited();
    }
  }

  async function send(action, done) {
    const items = keys();
    if (sending) return;
    if (!items.length) return status.fail(`Type or paste at least one ${noun}.`);
    sending = input.readOnly = labelFields.disabled = true;
    try {
      const headers = { "Idempotency-Key": `${action}-${attempt}` };
      const reply = await request("POST", path(action), { items }, headers);
      status.say(`${done} ${count(reply.applied)} ${noun}${reply.applied === 1 ? "" : "s"}.`);
      input.value = "";
      edited();
      changed();
    } catch (error) {
      const lost = error.code === "unreachable";
      status.fail(error.message + (lost ? " Send again: nothing will count twice." : ""));
    } finally {
      sending = input.readOnly = labelFields.disabled = false;
    }
  }

  edited();
  const buttons = el("div.inline", {},
    el("button.primary", { onclick: () => send("insert", "Inserted") }, "Insert"),
    sketch.supports.includes("delete") &&
      el("button", { onclick: () => send("delete", "Deleted") }, "Delete"),
    status.node);
  return { node: card(`Add ${noun}s`, labels.length > 0 && labelFields, input, buttons, curl.node), follow };
}
