import { short } from "./format.js";

const WINDOW_MS = 10_000;

/** Gives a function that takes each new answer, and says how fast the recent ones changed. */
export function rateMeter() {
  let readings = [];
  return ({ estimate, upper }) => {
    const now = { at: performance.now(), value: whole(estimate) };
    readings = [...readings.filter(({ at }) => now.at - at < WINDOW_MS), now];
    const seconds = (now.at - readings[0].at) / 1000;
    if (seconds < 1) return "";
    const rate = Number(now.value - readings[0].value) / seconds;
    // An estimate can fall while the truth grows, so a fall within the bounds is not shown.
    if (rate < 0 && readings[0].value <= upper) return "";
    return rate === 0 ? "0/s" : `${rate > 0 ? "+" : ""}${short(rate)}/s`;
  };
}

const whole = (value) => (typeof value === "bigint" ? value : BigInt(Math.round(value)));
