// The streams, above the sketches.

import { linkToStream } from "../scope/address.js";
import { byId, el, fill, setText } from "../dom.js";
import { counted } from "../format.js";

export const MOST_STREAMS = 20;

function row({ name, views }) {
  const names = Object.keys(views);
  return el("li", {}, el("a", { href: linkToStream(name) },
    el("span.name", {}, name), el("span.note", {}, counted(names.length, "view")),
    el("span.note", {}, names.join(", "))));
}

export function drawStreams({ streams, next }) {
  const [list, rows] = [byId("streams"), streams.map(row)];
  const text = (items) => JSON.stringify([...items].map((item) => item.textContent));
  // Drawing the same again would take the focus away.
  if (text(rows) !== text(list.children)) fill(list, rows);
  byId("stream-list").hidden = !streams.length;
  setText(byId("streams-note"), next ? `The first ${MOST_STREAMS}. Type a prefix for others.` : "");
}
