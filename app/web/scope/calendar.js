// Days and months in a time zone, through daylight saving. An undefined zone is the browser's.
// A moment is Unix seconds. A wall time is the seconds that a clock in the zone shows, as if it were UTC.
// A length is {size, unit}, as in the API's "5m" or "1mo".

export const DAY = 86400;
const UNIT_SECONDS = { s: 1, m: 60, h: 3600, d: DAY, w: 7 * DAY, mo: 2_629_746 };
// The server counts days and weeks from Monday 29 December 1969, and months from 1969.
const FIRST_MONDAY = -3 * DAY;
const FIRST_YEAR = 1969;

export function lengthOf(text) {
  const [, size, unit] = text.match(/^(\d+)(\D+)$/);
  return { size: Number(size), unit };
}

export const spelling = ({ size, unit }) => `${size}${unit}`;

/** The usual seconds of a length. A day on which the clocks change, or any one month, has others. */
export const secondsOf = ({ size, unit }) => size * UNIT_SECONDS[unit];

export const isOfCalendar = ({ unit }) => UNIT_SECONDS[unit] >= DAY;

const formats = new Map();

/** A format is slow to make, so each is kept. */
export function dateFormat(timeZone, options) {
  const id = JSON.stringify([timeZone, options]);
  if (!formats.has(id)) formats.set(id, new Intl.DateTimeFormat("en", { timeZone, hourCycle: "h23", ...options }));
  return formats.get(id);
}

/** The seconds by which the zone is ahead of UTC at that moment. */
export function offsetAt(moment, zone) {
  const text = dateFormat(zone, { timeZoneName: "longOffset" }).format(1000 * moment);
  const [, sign, hours = 0, minutes = 0] = text.match(/GMT(\D)(\d+):(\d+)/) ?? [];
  return (sign === "+" ? 1 : -1) * (3600 * hours + 60 * minutes);
}

/** The zone's offsets in January and July. The server takes those of 2026 for all years. */
export const offsetsOf = (zone) => [0, 6].map((month) => offsetAt(Date.UTC(2026, month) / 1000, zone));

export const wallOf = (moment, zone) => moment + offsetAt(moment, zone);

/** Of a wall time that comes twice, this is the first. One that the clocks skip moves ahead with them. */
export function momentOf(wall, zone) {
  const guesses = [-DAY, DAY].map((away) => wall - offsetAt(wall + away, zone));
  return guesses.find((moment) => wallOf(moment, zone) === wall) ?? guesses[0];
}

const monthOf = (date) => 12 * (date.getUTCFullYear() - FIRST_YEAR) + date.getUTCMonth();

/** The start of the calendar's step that holds the moment, or of the one so many `steps` later. */
export function startOf(moment, length, zone, steps = 0) {
  const wall = wallOf(moment, zone);
  const start = (value, size) => (Math.floor(value / size) + steps) * size;
  return momentOf(length.unit === "mo"
    ? Date.UTC(FIRST_YEAR, start(monthOf(new Date(1000 * wall)), length.size)) / 1000
    : FIRST_MONDAY + start(wall - FIRST_MONDAY, secondsOf(length)), zone);
}

export const isStartOf = (moment, length, zone) => startOf(moment, length, zone) === moment;

/** As the API's `against`: days and months keep the time of day, and a day that a month lacks becomes its end. */
export function earlierBy(moment, length, zone) {
  if (!isOfCalendar(length)) return moment - secondsOf(length);
  const wall = wallOf(moment, zone);
  if (length.unit !== "mo") return momentOf(wall - secondsOf(length), zone);
  const month = monthOf(new Date(1000 * wall));
  const [own, start, end] = [0, -length.size, 1 - length.size].map((more) => Date.UTC(FIRST_YEAR, month + more) / 1000);
  return momentOf(Math.min(start + wall - own, end), zone);
}

export const [ONE_DAY, ONE_MONTH, ONE_YEAR] = ["1d", "1mo", "12mo"].map(lengthOf);

/** The span's length in whole months or days of the zone if it is made of those, and else in seconds. */
export function lengthBetween(from, to, zone) {
  const whole = [ONE_MONTH, ONE_DAY].find((length) => [from, to].every((end) => isStartOf(end, length, zone)));
  return whole ? { ...whole, size: Math.round((to - from) / secondsOf(whole)) } : { size: to - from, unit: "s" };
}

/** A span in words. Whole days and months are named, and the last of them is included. */
export function stretchText({ from, to }, zone) {
  const { unit } = lengthBetween(from, to, zone);
  const date = { year: "numeric", month: "short", ...(unit !== "mo" && { day: "numeric" }) };
  if (unit !== "s") return dateFormat(zone, date).formatRange(1000 * from, 1000 * to - 1);
  const time = { hour: "2-digit", minute: "2-digit", ...((from % 60 || to % 60) && { second: "2-digit" }) };
  const format = dateFormat(zone, { ...date, ...time, timeZoneName: "short" });
  // Across a change of the clocks, each end needs its own offset.
  return offsetAt(from, zone) === offsetAt(to, zone) ? format.formatRange(1000 * from, 1000 * to)
    : `${format.format(1000 * from)} – ${format.format(1000 * to)}`;
}
