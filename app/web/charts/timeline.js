// A chart that is read, and narrowed to a part of it, by mouse, touch or keyboard.

import { stretchText } from "../scope/calendar.js";
import { drawChart, figuresOf } from "./chart.js";
import { el, fill, note } from "../dom.js";
import { live } from "../server/live.js";

const LEAST_DRAG_PX = 8; // a finger moves a little even in a tap
const HELP = "The arrow keys read each point. Shift and an arrow select, and Enter narrows every panel to that.";

/** `load` gives a chart, and `remarks` what stands under it. `narrow` is given the {from, to} that was selected. */
export function timeline(load, remarks, narrow) {
  let chart;
  // These are moments and not positions, so that they keep their points as new ones arrive.
  let picked, anchor;
  let pressedAt;

  const region = live(load, (loaded) => {
    chart = loaded.points.some((point) => point.values || point.before?.values) ? loaded : undefined;
    const { plot, legend } = chart ? drawChart(chart) : { plot: note("No numbers in this range.") };
    return [plot, el("footer", {}, legend, chart && note("Drag across it to narrow the range."), remarks(loaded))];
  });
  // These stand outside the region, so that they last while it is drawn again.
  const cursor = el("div.cursor", { hidden: true });
  const readout = el("div.readout", { hidden: true, role: "status" });

  const plotBox = () => region.node.querySelector(":scope:not(.outdated) svg")?.getBoundingClientRect();
  const positionOf = (moment) => Math.max(0, chart.points.findLastIndex((point) => point.from <= moment));
  const momentAt = (x) => chart.points[Math.max(0, Math.min(chart.points.length - 1, x))].from;
  const selected = () => [anchor ?? picked, picked].map(positionOf).sort((a, b) => a - b);
  const spanOf = ([first, last]) => ({ from: chart.points[first].from, to: chart.points[last].to });

  function show() {
    const [box, frame] = [plotBox(), node.getBoundingClientRect()];
    cursor.hidden = readout.hidden = !box || picked === undefined;
    if (cursor.hidden) return;
    const [first, last] = selected();
    const fresh = el("div", {}, first < last ? el("p", {}, stretchText(spanOf([first, last]), chart.zone))
      : figuresOf(chart, chart.points[first]));
    // A screen reader would read equal figures again at each poll.
    if (!fresh.isEqualNode(readout.firstChild)) fill(readout, fresh);
    const [left, right] = [first, last + 1].map((x) => box.left - frame.left + (box.width * x) / chart.points.length);
    const beside = left + right > frame.width ? left - readout.offsetWidth - 8 : right + 8;
    cursor.classList.toggle("selecting", anchor !== undefined);
    Object.assign(cursor.style, {
      left: `${left}px`, width: `${right - left}px`, top: `${box.top - frame.top}px`, height: `${box.height}px`,
    });
    const fits = beside >= 0 && beside + readout.offsetWidth <= frame.width;
    // Where it would hide the point, as on a phone, it stands under the plot.
    readout.style.top = `${(fits ? box.top : box.bottom + 4) - frame.top}px`;
    readout.style.left = `${Math.max(0, Math.min(beside, frame.width - readout.offsetWidth))}px`;
  }

  function clear() {
    picked = anchor = pressedAt = undefined;
    show();
  }

  function narrowToSelected() {
    const span = spanOf(selected());
    clear();
    narrow(span);
  }

  function onpointermove({ clientX }) {
    const box = plotBox();
    if (!box) return;
    const momentUnder = (x) => momentAt(Math.floor((chart.points.length * (x - box.left)) / box.width));
    picked = momentUnder(clientX);
    anchor = Math.abs(clientX - pressedAt) >= LEAST_DRAG_PX ? momentUnder(pressedAt) : undefined;
    show();
  }

  function onpointerdown(event) {
    if (event.button !== 0 || !event.target.closest(".chart")) return;
    pressedAt = event.clientX;
    node.setPointerCapture(event.pointerId);
    onpointermove(event);
  }

  function onpointerup() {
    if (pressedAt !== undefined && anchor !== undefined) narrowToSelected();
    pressedAt = undefined;
  }

  function onkeydown(event) {
    if (event.key === "Escape") return clear();
    if (!plotBox() || event.altKey || event.ctrlKey || event.metaKey) return;
    if (event.key === "Enter" && picked !== undefined) return narrowToSelected();
    const { length } = chart.points;
    const move = { ArrowLeft: -1, ArrowRight: 1, PageUp: -10, PageDown: 10, Home: -length, End: length }[event.key];
    if (!move) return;
    event.preventDefault();
    const before = picked;
    picked = momentAt(picked === undefined ? (event.key === "Home" ? 0 : length) : positionOf(picked) + move);
    anchor = event.shiftKey ? anchor ?? before ?? picked : undefined;
    show();
  }

  const node = el("div.timeline", {
    tabIndex: 0, role: "application", ariaLabel: `Chart over time. ${HELP}`,
    onkeydown, onpointerdown, onpointermove, onpointerup, onpointercancel: clear, onblur: clear,
    onpointerleave: ({ pointerType }) => pointerType === "mouse" && clear(),
  }, region.node, cursor, readout, el("p.note.keys", { ariaHidden: "true" }, HELP));
  return { node, refresh: () => region.refresh().then(show) };
}
