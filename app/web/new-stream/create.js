// Makes a stream from a pasted sample event.

import { linkToStream } from "../scope/address.js";
import { streamPath } from "../server/api.js";
import { curlBox } from "../server/curl.js";
import { singly, writer } from "../server/write.js";
import { card, el, fill, labelled, note, statusLine } from "../dom.js";
import { counted } from "../format.js";
import { showName } from "../scope/labels.js";
import { textInput } from "./controls.js";
import { streamForm } from "./form.js";
import { preview } from "./preview.js";
import { SampleError, eventsIn, fieldsOf } from "./sample.js";
import { samples } from "../streams/stream.js";

const NAME = /^[A-Za-z0-9][\w.:-]*$/;

const example = () => JSON.stringify({
  ts: new Date().toISOString(), path: "/orders/1042", status: 200, user: { id: "u-1842" }, ms: 37.5,
});

export function showCreateStream(view, created) {
  const sample = el("textarea", {
    ariaLabel: "Sample event", rows: 4, placeholder: example(), autocapitalize: "off", spellcheck: false,
    oninput: read,
  });
  const name = textInput({ maxLength: 100 });
  const [found, status, curl, form, trial] = [statusLine(), statusLine(), curlBox(), streamForm(), preview()];
  const secrets = el("p.note", { hidden: true });
  const again = el("button", { hidden: true, onclick: proposeAgain }, "Propose again");
  const rest = el("form.stack", { hidden: true, oninput: edited, onsubmit: singly(create) }, form.nodes, trial.node,
    card("Create", el("div.fields", {}, labelled("Stream name", name, "Letters, digits and . _ : -")),
      el("div.inline.wraps", {}, el("button.primary", {}, "Create stream"), status.node),
      el("details", {}, el("summary.note", {}, "curl"), curl.node)));
  const write = writer();

  function read() {
    rest.hidden = secrets.hidden = again.hidden = true;
    try {
      const events = eventsIn(sample.value);
      const fields = fieldsOf(events);
      if (!sample.value.trim()) return found.say("");
      if (!fields.length) return found.fail("The sample has no field with text or a number in it.");
      found.say(`${counted(fields.length, "field")} in ${counted(events.length, "event")}.`);
      const left = form.offer(fields).secrets;
      fill(secrets, "Not proposed, as they look secret: ",
        left.map((field, index) => [index && ", ", el("code", {}, showName(field.name))]), ".");
      [rest.hidden, secrets.hidden] = [false, !left.length];
      edited();
    } catch (error) {
      if (!(error instanceof SampleError)) throw error;
      found.fail(error.message);
    }
  }

  function edited() {
    const [wanted, problem] = [name.value.trim(), form.problem()];
    status.say("");
    again.hidden = !form.isEdited();
    curl.show("PUT", streamPath(wanted || "NAME"), { body: form.definition() });
    if (problem) trial.withhold(problem);
    else trial.ask(NAME.test(wanted) ? wanted : "preview", form.definition(), sample.value);
  }

  async function create() {
    const wanted = name.value.trim();
    const problem = form.problem() || (!NAME.test(wanted) &&
      "Give the stream a name that starts with a letter or digit, and has only those and . _ : -");
    if (problem) return status.fail(problem);
    try {
      // A plain PUT would add these views to a stream that is there.
      await write("PUT", streamPath(wanted), form.definition(), { "If-None-Match": "*" });
      samples.set(wanted, sample.value.trim());
      location.hash = linkToStream(wanted);
      created();
    } catch (error) {
      status.fail(error.code === "precondition_failed"
        ? `There is already a stream named ${wanted}. Choose another name.` : error.message);
    }
  }

  function proposeAgain() {
    form.forgetEdits();
    read();
    sample.focus();
  }

  function useExample() {
    sample.value = example();
    read();
  }

  fill(view, el("h1", {}, "New stream"),
    card("Sample", note("Paste one of your events as JSON, or a few, one a line. Its fields suggest what to count."),
      sample, el("div.inline.wraps", {}, el("button", { onclick: useExample }, "Use an example"), again, found.node), secrets),
    rest);
  queueMicrotask(() => sample.focus());
}
