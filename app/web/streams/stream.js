// One stream: its dashboard, a way to send it events, and a way to drop it.

import { Problem, get, streamPath } from "../server/api.js";
import { dashboard } from "./dashboard.js";
import { dropper } from "../drop.js";
import { el, fill } from "../dom.js";
import { counted } from "../format.js";
import { showName } from "../scope/labels.js";
import { poll } from "../server/poll.js";
import { sendEvents } from "./send-events.js";

/** The sample of a stream that was just made, by its name, until its dashboard opens. */
export const samples = new Map();

function heading({ name, views, time }, dropped) {
  const size = counted(Object.keys(views).length, "view");
  const drop = dropper(streamPath(name), "Drop stream", `Drop ${name} and all that its ${size} counted?`, dropped);
  return [
    el("div.title", {}, el("h1", {}, name), el("span.kind", {}, "stream"),
      el("span.note", {}, `${size} · `,
        time ? ["time from ", el("code", {}, showName(time))] : "events count as they arrive"),
      drop.button),
    drop.question,
  ];
}

/** Gives a function to call when the address changes, but still names this stream. */
export function showStream(view, name, signal) {
  const sample = samples.get(name);
  samples.delete(name);
  let shown, board, sender;

  function build(stream) {
    board = dashboard(stream, signal);
    // What the user has typed outlasts a new view.
    if (stream.created_at !== shown?.created_at) sender = sendEvents(stream, sample, () => board?.refreshAll());
    fill(view, heading(stream, refresh), sample ? [sender, board.nodes] : [board.nodes, sender]);
    shown = stream;
  }

  const text = (stream) => JSON.stringify(stream, (_, value) => (typeof value === "bigint" ? `${value}` : value));
  const refresh = poll(async () => {
    try {
      const stream = await get(`${streamPath(name)}?never_seen=false`);
      if (signal.aborted) return;
      view.classList.remove("stale");
      if (!board || text(stream) !== text(shown)) build(stream);
      await board.refresh();
    } catch (error) {
      if (!(error instanceof Problem)) throw error;
      if (error.code === "not_found") {
        board = undefined;
        fill(view, el("h1", {}, name),
          el("p.warning", {}, shown ? "This stream has been dropped." : "There is no stream of this name."));
      } else if (board) {
        view.classList.add("stale");
      } else {
        fill(view, el("h1", {}, name), el("p.error", {}, error.message));
      }
    }
  }, signal);
  return () => board?.follow();
}
