// One sketch, and whatever it answers.

import { Problem, get, kinds, sketchPath } from "../server/api.js";
import { board } from "./board.js";
import { dropper } from "../drop.js";
import { el, fill, note } from "../dom.js";
import { bytes, duration } from "../format.js";
import { windowText } from "../scope/window.js";
import { poll } from "../server/poll.js";

function fieldText([name, value]) {
  if (name === "window") return `window\u00a0${windowText(value)}`;
  if (name === "ttl_seconds") return `dropped after ${duration(Number(value))} with no write`;
  if (name === "labels") return `labels\u00a0${value.join(", ")}`;
  const isHuge = typeof value === "number" && value >= 1e15; // exact integers come as BigInts
  return `${name}\u00a0${isHuge ? value.toExponential() : value}`;
}

function heading({ name, spec: { kind, ...fields }, bytes: size }, known, dropped) {
  const drop = dropper(sketchPath(name), "Drop sketch", `Drop ${name} and all that it counted?`, dropped);
  const sizeText = bytes(size) + (fields.labels ? " for a full group" : "");
  return [
    el("div.heading", {},
      el("div.title", {}, el("h1", {}, name), el("span.kind", {}, kind), drop.button),
      note([sizeText, ...Object.entries(fields).map(fieldText)].join(" · ")),
      note(known.find((each) => each.kind === kind)?.summary)),
    drop.question,
  ];
}

/** Gives a function to call when the address changes, but still names this sketch. */
export function showDetail(view, name, signal) {
  let shown; // which sketch of this name the panels were built for
  let panels;

  function build(sketch, known) {
    panels = board(sketch);
    fill(view, heading(sketch, known, refresh), panels.nodes);
  }

  function failed(error) {
    if (error.code === "not_found") {
      const text = shown ? "This sketch has been dropped." : "There is no sketch of this name.";
      fill(view, el("h1", {}, name), el("p.warning", {}, text));
      panels = undefined;
    } else if (panels) {
      view.classList.add("stale");
    } else {
      fill(view, el("h1", {}, name), el("p.error", {}, error.message));
    }
  }

  const refresh = poll(async () => {
    try {
      const [sketch, known] = await Promise.all([get(sketchPath(name)), kinds()]);
      if (signal.aborted) return;
      view.classList.remove("stale");
      if (sketch.created_at !== shown || !panels) build(sketch, known);
      shown = sketch.created_at;
      await Promise.all([panels.described(sketch), panels.refresh()]);
    } catch (error) {
      if (!(error instanceof Problem)) throw error;
      failed(error);
    }
  }, signal);
  return () => panels?.follow();
}
