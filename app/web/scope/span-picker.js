// The controls that choose a span of time.

import { choose } from "./address.js";
import { serverTime } from "../server/api.js";
import { DAY, ONE_DAY, ONE_MONTH, ONE_YEAR, momentOf, startOf, stretchText, wallOf } from "./calendar.js";
import { el, fill, setText, statusLine } from "../dom.js";
import { duration } from "../format.js";
import { chooseSpan, resolved } from "./span.js";
import { extentOf, extentText, finestStep, keptFrom, zoneOf } from "./window.js";

const LENGTHS = [10, 60, 300, 900, 3600, 6 * 3600, ...[1, 7, 30, 90, 365, 730].map((days) => days * DAY)];
const PERIODS = {
  "Today": [ONE_DAY, 0], "Yesterday": [ONE_DAY, -1], "This month": [ONE_MONTH, 0], "Last month": [ONE_MONTH, -1],
  "This year": [ONE_YEAR, 0], "Last year": [ONE_YEAR, -1],
};

/** Offers what the `windows` keep between them. Times are in the zone of the longest. */
export function spanPicker(windows) {
  const window = windows.reduce((a, b) => (extentOf(b) > extentOf(a) ? b : a));
  const [zone, step] = [zoneOf(window), Math.min(...windows.map(finestStep))];
  let span = {};

  function periods() {
    const now = serverTime();
    return Object.entries(PERIODS).map(([title, [length, steps]]) =>
      ({ title, from: startOf(now, length, zone, steps), to: startOf(now, length, zone, steps + 1) }))
      .filter(({ from, to }) => from >= keptFrom(window, now) && to - from >= step);
  }

  function pick() {
    if (select.value !== "custom") return chooseSpan(periods().find(({ title }) => title === select.value) ?? { last: select.value });
    showEnds();
    ends[0].focus();
  }

  function showEnds() {
    const { from, to, now } = resolved(span, window);
    const unit = span.to ? 1 : Math.min(step, 60);
    const moments = [Math.floor(Math.max(from, span.to ? 0 : keptFrom(window, now)) / unit), Math.ceil((span.to ?? to) / unit)];
    ends.forEach((input, index) => {
      input.step = step < 60 || moments.some((each) => (each * unit) % 60) ? 1 : 60;
      input.valueAsNumber = 1000 * wallOf(moments[index] * unit, zone);
    });
    form.hidden = false;
  }

  function onsubmit(event) {
    event.preventDefault();
    const [from, to] = ends.map((input) => momentOf(input.valueAsNumber / 1000, zone));
    if (from < to) chooseSpan({ from, to });
    else status.fail("From must be before To.");
  }

  const select = el("select", { ariaLabel: "Span", onchange: pick });
  const ends = ["From", "To"].map(() =>
    el("input", { type: "datetime-local", required: true, min: "1970-01-03T00:00", max: "2999-12-31T00:00" }));
  const status = statusLine();
  const form = el("form.inline.wraps.ends", { onsubmit },
    el("label.check.note", {}, el("span", {}, "From"), ends[0]), el("label.check.note", {}, el("span", {}, "To"), ends[1]),
    el("button", {}, "Show range"), status.node);
  const compare = el("input", { type: "checkbox", onchange: () => choose({ compare: compare.checked ? 1 : "" }) });
  const comparing = el("label.check", {}, compare, "Compare with the period before");
  const covered = el("span.note");

  return {
    node: el("div.inline.wraps.span", {}, select, form, comparing, covered, zone && el("span.note", {}, `Times in ${zone}`)),
    show(chosen) {
      span = chosen;
      const usual = LENGTHS.filter((seconds) => seconds >= step && seconds < extentOf(window));
      const lengths = [...new Set(span.last ? [...usual, span.last] : usual)].sort((a, b) => a - b);
      const named = periods();
      fill(select, el("option", { value: "" }, `Whole window (${extentText(window)})`),
        lengths.map((seconds) => el("option", { value: seconds }, `Last ${duration(seconds)}`)),
        named.map(({ title }) => el("option", {}, title)),
        el("option", { value: "custom" }, "From and to…"));
      const period = named.find(({ from, to }) => from === span.from && to === span.to);
      select.value = span.to ? period?.title ?? "custom" : span.last ?? "";
      form.hidden = true;
      status.say("");
      if (select.value === "custom") showEnds();
      compare.checked = Boolean(span.compare);
      // Nothing comes before the whole window.
      comparing.hidden = !span.to && !span.last;
    },
    answered: (answer) => setText(covered, `Covers ${stretchText(answer, zone)}`),
  };
}
