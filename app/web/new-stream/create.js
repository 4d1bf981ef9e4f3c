// Makes a stream from a pasted sample event.

import { linkToStream } from "../scope/address.js";
import { get, request, streamPath } from "../server/api.js";
import { curlBox } from "../server/curl.js";
import { card, el, fill, labelled, note, statusLine } from "../dom.js";
import { counted } from "../format.js";
import { same } from "../scope/labels.js";
import { SampleError, eventsIn, fieldsOf } from "./sample.js";
import { streamForm } from "./form.js";
import { samples } from "../streams/stream.js";

const example = () => JSON.stringify({
  ts: new Date().toISOString(), path: "/cart", status: 200, user: { id: "u-1842" }, ms: 37.5,
});

export function showCreateStream(view, created) {
  const sample = el("textarea", {
    ariaLabel: "Sample event", rows: 4, placeholder: example(), autocapitalize: "off", spellcheck: false,
    oninput: read,
  });
  const name = el("input", { maxLength: 100, autocomplete: "off", autocapitalize: "off", spellcheck: false });
  const [found, status, curl, choices] = [statusLine(), statusLine(), curlBox(), el("div.stack")];
  const rest = el("form.stack", { hidden: true, oninput: edited, onsubmit }, choices,
    card("Create", el("div.fields", {}, labelled("Stream name", name, "Letters, digits and . _ : -")),
      el("div.inline", {}, el("button.primary", {}, "Create stream"), status.node),
      el("details", {}, el("summary.note", {}, "curl"), curl.node)));
  let form, known;

  function read() {
    rest.hidden = true;
    try {
      const events = eventsIn(sample.value);
      const fields = fieldsOf(events);
      if (!sample.value.trim()) return found.say("");
      if (!fields.length) return found.fail("The sample has no field with text or a number in it.");
      found.say(`${counted(fields.length, "field")} in ${counted(events.length, "event")}.`);
      const names = fields.map((field) => field.name);
      if (same(names, known?.map((field) => field.name))) {
        // The user's choices outlast a change of values.
        known.forEach((field, index) => Object.assign(field, fields[index]));
      } else {
        [known, form] = [fields, streamForm(fields, edited)];
        fill(choices, form.nodes);
      }
      rest.hidden = false;
      edited();
    } catch (error) {
      if (!(error instanceof SampleError)) throw error;
      found.fail(error.message);
    }
  }

  function edited() {
    status.say("");
    curl.show("PUT", streamPath(name.value || "NAME"), { body: form.definition() });
  }

  async function onsubmit(event) {
    event.preventDefault();
    const wanted = name.value.trim();
    const problem = form.problem() || (!/^[A-Za-z0-9][\w.:-]*$/.test(wanted) &&
      "Give the stream a name that starts with a letter or digit, and has only those and . _ : -");
    if (problem) return status.fail(problem);
    try {
      // A PUT would add these views to the stream that is there.
      if (await get(streamPath(wanted)).catch(() => false)) {
        return status.fail(`There is already a stream named ${wanted}. Choose another name.`);
      }
      await request("PUT", streamPath(wanted), form.definition());
      samples.set(wanted, sample.value.trim());
      location.hash = linkToStream(wanted);
      created();
    } catch (error) {
      status.fail(error.message);
    }
  }

  function useExample() {
    sample.value = example();
    read();
  }

  fill(view, el("h1", {}, "New stream"),
    card("Sample", note("Paste one of your events as JSON, or a few, one a line. Its fields suggest what to count."),
      sample, el("div.inline.wraps", {}, el("button", { onclick: useExample }, "Use an example"), found.node)),
    rest);
  queueMicrotask(() => sample.focus());
}
