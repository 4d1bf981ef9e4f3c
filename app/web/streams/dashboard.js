// A panel for each of a stream's views, under the one range and filter that the address names.

import { choose, chosen } from "../scope/address.js";
import { el } from "../dom.js";
import { labelFilter } from "../scope/filter.js";
import { narrowed, same, valuesOf } from "../scope/labels.js";
import { paced } from "../server/poll.js";
import { seldomIfPast, spanIn } from "../scope/span.js";
import { spanPicker } from "../scope/span-picker.js";
import { viewPanel } from "./view.js";
import { extentOf } from "../scope/window.js";

const AT_ONCE = 2;

async function inTurn(tasks, atOnce, signal) {
  const work = async () => {
    while (tasks.length && !signal.aborted) await tasks.shift()();
  };
  await Promise.all(Array.from({ length: atOnce }, work));
}

function nearScreen({ node }) {
  const { top, bottom } = node.getBoundingClientRect();
  return bottom > -innerHeight / 2 && top < 1.5 * innerHeight;
}

/** `refresh` is for each poll, `refreshAll` for after a write, and `follow` for a new address. */
export function dashboard(stream, signal) {
  const specs = Object.values(stream.views).map((view) => view.spec);
  const labels = [...new Set(specs.flatMap((spec) => spec.labels ?? []))];
  const windows = specs.map((spec) => spec.window).filter(Boolean);
  const longest = Math.max(0, ...windows.map(extentOf));

  function choice() {
    const all = chosen();
    return { where: labels.length ? all.where : [], span: longest ? spanIn(all) : {}, longest };
  }

  function toggle(pair) {
    const { where } = choice();
    const inForce = valuesOf(where, pair[0]);
    choose({ where: same(inForce, [pair]) ? where.filter((each) => each !== inForce[0]) : narrowed(where, [pair]) });
  }

  const span = longest > 0 && spanPicker(windows);
  const filter = labels.length > 0 && labelFilter(labels, (where) => choose({ where }));
  const covers = span && windows.every((window) => same(window, windows[0])) && span.answered;
  const panels = Object.keys(stream.views).map((name) => viewPanel(stream, name, { choice, toggle, covers }));

  let round = new AbortController(); // ends when the questions change

  async function refreshEach(some) {
    const wanted = AbortSignal.any([signal, round.signal]);
    // A list of groups reads every group of every bucket, so all the other figures go first.
    // Two such lists at once take longer than one after the other.
    await inTurn(some.map((panel) => panel.refresh), AT_ONCE, wanted);
    await inTurn(some.map((panel) => panel.refreshGroups), 1, wanted);
  }

  function follow() {
    if (span) span.show(choice().span);
    if (filter) filter.show(choice().where);
    if (!panels.filter((panel) => panel.follow()).length) return;
    round.abort();
    round = new AbortController();
    refreshEach(panels);
  }

  let isDrawn = false;
  const grid = el("div.views", {}, panels.map((panel) => panel.node));
  const refreshNearby = seldomIfPast(paced(() => refreshEach(panels.filter(nearScreen))), () => choice().span, () => grid);
  const refreshAll = () => refreshEach(panels);
  follow();
  return {
    nodes: [
      (span || filter) && el("div.toolbar", {}, span && span.node, filter && filter.node),
      grid,
    ],
    refresh() {
      if (isDrawn) return refreshNearby();
      isDrawn = true;
      return refreshAll();
    },
    refreshAll,
    follow,
  };
}
