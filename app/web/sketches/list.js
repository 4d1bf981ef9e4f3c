// The sketches, a page at a time. Only rows on screen are asked for their figures.

import { linkTo, place } from "../scope/address.js";
import { get, sketchPath } from "../server/api.js";
import { byId, el, fill, setText } from "../dom.js";
import { bytes, count, percent } from "../format.js";
import { windowText } from "../scope/window.js";
import { paced, poll } from "../server/poll.js";
import { rateMeter } from "../rate.js";
import { MOST_STREAMS, drawStreams } from "../streams/list.js";

const PAGE_SIZE = 50;
const AT_ONCE = 3;
const HEADLINES = { total: "", distinct: " distinct" };

export function markCurrent() {
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.hash === place() ? "page" : null;
  }
}

function row(sketch) {
  const question = !sketch.supports.includes("contains")
    && Object.keys(HEADLINES).find((each) => sketch.supports.includes(each));
  const [figure, rate, meter] = [el("span.amount"), el("span.rate"), rateMeter()];
  const { kind, window, labels } = sketch.spec;
  const size = bytes(sketch.bytes) + (labels ? " a group" : "");
  const about = [kind, window ? windowText(window) : size].join(" · ");
  const grouping = labels && `by ${labels.join(", ")}`;
  const node = el("li", {},
    el("a", { href: linkTo(sketch.name) },
      el("span.name", {}, sketch.name), figure,
      el("span.note", {}, about), rate,
      labels && el("span.note.grouping", { title: grouping }, grouping)));
  async function refresh() {
    try {
      if (!question) {
        if (!sketch.supports.includes("contains")) return;
        const answer = await get(sketchPath(sketch.name, "contains?item="));
        setText(figure, percent(answer.false_positive_rate));
        rate.className = "note";
        return setText(rate, "false positives");
      }
      const { estimate, lower, upper } = await get(sketchPath(sketch.name, question));
      setText(figure, `${lower === upper ? "" : "≈"}${count(estimate)}${HEADLINES[question]}`);
      setText(rate, meter({ estimate, upper }));
    } catch (error) {
      setText(figure, error.code === "not_found" ? "dropped" : error.code ?? "failed");
      setText(rate, "");
    }
  }
  return { node, refresh: labels ? paced(refresh) : refresh };
}

function onScreen({ node }) {
  const box = node.getBoundingClientRect();
  const frame = node.parentNode.getBoundingClientRect();
  return box.bottom > Math.max(0, frame.top) && box.top < Math.min(innerHeight, frame.bottom);
}

/** `listed` is given the first sketches and streams each time that they are read with no filter. */
export function showList(listed, signal) {
  const [list, prefix, remark] = ["sketches", "prefix", "list-note"].map(byId);
  let rows = new Map();
  let cursors = [];
  let next = null;
  const asked = () =>
    `${new URLSearchParams({ prefix: prefix.value, after: cursors.at(-1) ?? "", limit: PAGE_SIZE })}`;

  function draw(sketches) {
    const identity = (sketch) => `${sketch.name} ${sketch.created_at}`;
    rows = new Map(sketches.map((each) => [identity(each), rows.get(identity(each)) ?? row(each)]));
    // Rows that remain are not moved, since that would take their focus away.
    const nodes = [...rows.values()].map(({ node }) => node);
    for (const old of [...list.children]) if (!nodes.includes(old)) old.remove();
    nodes.forEach((node, index) => {
      if (list.children[index] !== node) list.insertBefore(node, list.children[index] ?? null);
    });
    markCurrent();
    byId("previous").disabled = !cursors.length;
    byId("next").disabled = !next;
    byId("pager").hidden = !cursors.length && !next;
  }

  const refresh = poll(async () => {
    const parameters = asked();
    let sketches = [];
    let streams = { streams: [] };
    try {
      const possible = /^[\w.:-]*$/.test(prefix.value);
      let page = { sketches, next: null };
      if (possible) {
        [page, streams] = await Promise.all([
          get(`v1/sketches?${parameters}`), get(`v1/streams?prefix=${prefix.value}&limit=${MOST_STREAMS}`),
        ]);
      }
      if (signal.aborted || parameters !== asked()) return;
      ({ sketches, next } = page);
    } catch (error) {
      list.classList.add("stale");
      return setText(remark, error.code === "unreachable" ? "" : error.message);
    }
    list.classList.remove("stale");
    drawStreams(streams);
    draw(sketches);
    setText(remark, sketches.length ? "" : prefix.value ? "No name starts so." : "No sketches.");
    if (!prefix.value && !cursors.length) listed(sketches, streams.streams);
    const waiting = [...rows.values()].filter(onScreen);
    const work = async () => {
      while (waiting.length && !signal.aborted) await waiting.shift().refresh();
    };
    await Promise.all(Array.from({ length: AT_ONCE }, work));
  }, signal);

  function turnTo(wanted) {
    [cursors, next, list.scrollTop] = [wanted, null, 0];
    refresh();
  }
  fill(list);
  drawStreams({ streams: [] });
  prefix.oninput = () => turnTo([]);
  byId("previous").onclick = () => turnTo(cursors.slice(0, -1));
  byId("next").onclick = () => next && turnTo([...cursors, next]);
  return refresh;
}
