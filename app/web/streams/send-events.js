// Posts events to a stream, and shows the curl command that does the same.

import { streamPath } from "../server/api.js";
import { curlBox } from "../server/curl.js";
import { singly, writer } from "../server/write.js";
import { draft } from "../drafts.js";
import { card, el, note, statusLine } from "../dom.js";
import { counted } from "../format.js";
import { SampleError, eventsIn, timedNow } from "../new-stream/sample.js";

const LONGEST_INLINE = 1000;

function isJson(text) {
  try {
    return eventsIn(text).length > 0;
  } catch (error) {
    if (error instanceof SampleError) return false;
    throw error;
  }
}

function outcome({ applied, views }) {
  const missed = Object.keys(views).filter((view) => !views[view]);
  return `Counted ${counted(applied, "event")}.${missed.length ? ` None was for ${missed.join(", ")}.` : ""}`;
}

export function sendEvents(stream, sample, changed) {
  const path = streamPath(stream.name, "events");
  const input = el("textarea", {
    ariaLabel: "Events", placeholder: "Paste events as JSON, one a line", rows: 3, value: sample ?? "",
    autocapitalize: "off", spellcheck: false, oninput: edited,
  });
  const [status, curl] = [statusLine(), curlBox()];
  const post = el("button.primary", { onclick: singly(send) }, sample ? "Post the sample" : "Post");
  const retime = el("button", { onclick: setTimes }, "Set the time to now");
  const write = writer(stream.created_at);
  const node = card("Send events", sample && note("The stream is ready. Post the sample, or run the command."),
    input, el("div.inline.wraps", {}, post, retime, status.node), curl.node);
  const typed = draft(node, `${path} ${stream.created_at}`);

  function edited() {
    typed.save();
    const text = input.value.trim();
    const isReadable = isJson(text);
    retime.hidden = !isReadable || !stream.time || Boolean(stream.time_format);
    curl.show("POST", path, isReadable && text.length <= LONGEST_INLINE ? { json: text } : { file: "events.jsonl" });
  }

  function setTimes() {
    input.value = timedNow(input.value, stream.time);
    status.say("");
    edited();
  }

  async function send() {
    if (!input.value.trim()) return status.fail("Paste at least one event.");
    input.readOnly = true;
    try {
      status.say(outcome(await write("POST", path, input.value)));
      [input.value, post.textContent] = ["", "Post"];
      edited();
      changed();
    } catch (error) {
      status.fail(error.code === "unknown_outcome" ? error.message
        : `Nothing was counted: ${error.message.replace(/; with \?on_error=skip.*|\.$/, "")}.`);
    } finally {
      input.readOnly = false;
    }
  }

  typed.restore();
  edited();
  return node;
}
