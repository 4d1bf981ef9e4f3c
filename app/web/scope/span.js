// The stretch of a window that the panels are about.

import { el, fill, setText } from "../dom.js";
import { duration, stretch } from "../format.js";

const LENGTHS = [10, 60, 300, 900, 3600, 6 * 3600, 86400, 7 * 86400, 30 * 86400, 365 * 86400];

/** An address's `last`, or "" if that is no number of seconds. */
export const secondsIn = (last) => (/^[1-9]\d{0,11}$/.test(last) ? last : "");

/** Offers spans from `step` to `extent` seconds. `changed` is given the pick, or "" for all. */
export function spanSelector(step, extent, changed) {
  const select = el("select", { ariaLabel: "Span", onchange: () => changed(select.value) });
  const covered = el("span.note");
  const usual = LENGTHS.filter((seconds) => seconds >= step && seconds < extent);
  return {
    node: el("div.inline.span", {}, select, covered),
    show(last) {
      const lengths = [...new Set(last ? [...usual, Number(last)] : usual)].sort((a, b) => a - b);
      fill(select, el("option", { value: "" }, `Whole window (${duration(extent)})`),
        lengths.map((seconds) => el("option", { value: seconds }, `Last ${duration(seconds)}`)));
      select.value = last;
    },
    answered: (answer) => setText(covered, `Covers ${stretch(answer)}`),
  };
}
