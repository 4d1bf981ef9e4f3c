// Shows what each view would take from the sample, as the server's dry run tells it.

import { request, streamPath } from "../server/api.js";
import { card, el, fill, note } from "../dom.js";
import { counted, key } from "../format.js";
import { showName } from "../scope/labels.js";

const PAUSE_MS = 250; // in typing, before the server is asked
const MOST_ROWS = 3;

const sentence = (text) => text.replace(/^./, (first) => first.toUpperCase()).replace(/\.?$/, ".");

async function dryRun(name, definition, sample) {
  const path = `${streamPath(name, "events")}?dry_run=true&definition=${encodeURIComponent(JSON.stringify(definition))}`;
  const outcome = await request("POST", path, sample);
  if (outcome.applied || !outcome.reasons.some(({ cause }) => cause === "window")) return outcome;
  // A sample is often old. That is worth a warning, but should not hide the rows.
  return { ...await request("POST", `${path}&time_field=`, sample), isLate: true };
}

const rowLine = ({ key: item, value, weight, labels = {} }) => el("li", {},
  el("code", {}, key({ item: item ?? `${value}` }), weight !== undefined && ` × ${weight}`),
  el("div.chips", {}, Object.entries(labels).map(([name, text]) =>
    el("span.chip", {}, el("span.note", {}, showName(name), " "), key({ item: text }, "empty value")))));

function taken(view, { views, events }) {
  const rows = events.flatMap(({ rows: each }) => (Object.hasOwn(each, view) ? each[view] : []));
  return el("div.taken", { role: "group", ariaLabel: `Preview of ${view}` },
    el("div", {}, el("h3", {}, view), views[view] > 0 && note(counted(views[view], "row"))),
    views[view] ? el("ul", {}, rows.slice(0, MOST_ROWS).map(rowLine)) : el("p.warning", {}, "It takes nothing from the sample."));
}

function report(definition, outcome) {
  const { applied, skipped, reasons, isLate, events } = outcome;
  const time = events.flatMap(({ rows }) => Object.values(rows).flat()).find((row) => row.time)?.time;
  const when = time && new Date(1000 * Number(time)).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "long" });
  return [
    !isLate && note(`${applied} of ${counted(applied + skipped, "event")} would count.${when ? ` The first is from ${when}.` : ""}`),
    isLate && el("p.warning", {},
      "The sample's times are outside the history, so it would be refused. These rows are what it would give with the time of now."),
    reasons.map(({ count, first }) => el("p.warning", {}, `${counted(count, "event")} would be refused. ${sentence(first)}`)),
    Object.keys(definition.views).map((view) => taken(view, outcome)),
  ];
}

export function preview() {
  const body = el("div.stack");
  let timer;

  function show(...content) {
    clearTimeout(timer);
    timer = undefined;
    body.classList.remove("stale");
    fill(body, content);
  }

  return {
    node: card("Preview", body),
    withhold: (reason) => show(note(reason)),
    ask(name, definition, sample) {
      clearTimeout(timer);
      body.classList.add("stale");
      const own = timer = setTimeout(async () => {
        const content = await dryRun(name, definition, sample).then((outcome) => report(definition, outcome),
          (error) => el("p.warning", {}, `There is no preview. ${sentence(error.message)}`));
        if (own === timer) show(content);
      }, PAUSE_MS);
    },
  };
}
