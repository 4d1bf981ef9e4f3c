// What is going wrong with a sketch, said beside its figures: what it means for them, and what to do.

import { Problem, get, streamPath } from "./server/api.js";
import { el, fill } from "./dom.js";
import { ago, count, key, percent } from "./format.js";

const FILLING = 0.8; // the point at which the server's log and metrics also warn
const MOST_NAMED = 3;
const STREAM_MS = 5000;

const LIST = new Intl.ListFormat("en");
const code = (text) => el("code", {}, key({ item: text }));
const listed = (texts, more) => LIST.formatToParts([...texts, ...(more ? [more] : [])])
  .map(({ type, value }, index, all) =>
    (type === "literal" || (more && index === all.length - 1) ? value : code(value)));
const notice = (kind, lead, ...rest) => el(`p.warning.${kind}`, {}, el("strong", {}, lead), " ", rest);

function ofRoom({ usage, spec }, noun) {
  if (!spec.labels || !usage) return null;
  const { fullest, groups, overflowed_since: since } = usage;
  // The sketch is as full as the nearer of its two limits makes it.
  const isOfGroups = groups >= Math.floor(fullest * spec.max_groups);
  const remedy = [`To make room, ${isOfGroups ? "raise " : "raise the server's "}`,
    code(isOfGroups ? "max_groups" : "--max-sketch-bytes"), " or drop a label."];
  if (since) {
    return notice("full", fullest < 1 ? `This ${noun} has overflowed.` : `This ${noun} is full.`,
      "Rows that found no room are in one overflow group. Figures for all groups still count them, ",
      "but a filtered or grouped figure may be too low. ", remedy);
  }
  return fullest >= FILLING && notice("filling", `This ${noun} is ${percent(Math.floor(100 * fullest) / 100)} full.`,
    `It has ${count(groups)}${isOfGroups ? ` of its ${count(spec.max_groups)}` : ""} groups`,
    spec.window ? " in its fullest bucket. " : ". ",
    "No figure is affected yet, but once it is full, new groups cannot be told apart. ", remedy);
}

function ofSites({ silent_sites: silent = [] }) {
  if (!silent.length) return null;
  const names = silent.slice(0, MOST_NAMED).map(({ site }) => site);
  const since = ago(silent[0].silent_seconds);
  return silent.length === 1
    ? notice("silent", ["The site ", listed(names), ` was last heard ${since}.`],
      "These figures lack what it has counted since. Check that it is running, or retire it if it has gone for good.")
    : notice("silent", ["The sites ", listed(names, silent.length > MOST_NAMED && "others"), " are silent."],
      `The first was last heard ${since}. These figures lack what they have counted since. `,
      "Check that they are running, or retire those that have gone for good.");
}

/** A `where` as [field, condition], with each condition spelt as in `never_matched`. */
const conditionsIn = (where = []) => (Array.isArray(where)
  ? where.map((text) => [text.split(/!=|!~|[=~<>]/)[0].trim(), text])
  : Object.entries(where).flatMap(([name, values]) => [values].flat().map((value) => [name, `${name}=${value}`])));

function ofFields(stream, view) {
  const { never_seen: unseen = [], never_matched: unmatched = [], derive = {} } = stream;
  const conditions = [stream.where, view.where].flatMap(conditionsIn);
  // A derived field is missing because its source is, unless events do have that.
  const cause = (name) => {
    const source = Object.hasOwn(derive, name) ? derive[name].from : name;
    return source !== name && unseen.includes(source) ? cause(source) : name;
  };
  const told = new Set();
  function missing(names, effect) {
    const causes = [...new Set(names.filter((name) => unseen.includes(name)).map(cause))]
      .filter((name) => !told.has(name));
    causes.forEach((name) => told.add(name));
    return causes.length > 0 && notice("unseen", ["No event has had ", listed(causes), "."],
      effect, " Compare the spelling in the stream's definition with an event.");
  }
  const idle = [...new Set(conditions.map(([, text]) => text))].filter((text) => unmatched.includes(text));
  return [
    missing([view.field, view.weight], "So this view has nothing to count."),
    missing(conditions.map(([name]) => name), "So this view's conditions cannot tell one event from another."),
    missing(view.spec.labels ?? [], "So all rows have the empty value for it, and a filter on it finds nothing."),
    idle.length > 0 && notice("unmatched", ["No event has matched ", listed(idle), "."],
      "If some should have, check how events write the value, since these figures depend on it."),
  ];
}

let latest = {};

/** All the views of a dashboard share one request for their stream's description. */
function describeStream(name) {
  if (latest.name !== name || performance.now() - latest.at > STREAM_MS) {
    latest = { name, at: performance.now(), described: get(streamPath(name)) };
  }
  return latest.described;
}

/** `show` takes each new description of the sketch, and the notices need no other question of it. */
export function notices(name) {
  const node = el("div.notices", { role: "status" });
  const [, streamName, viewName] = name.match(/^(.+):([^:]+)$/) ?? [];
  let mayBeView = Boolean(streamName);
  let stream, sketch;

  function draw() {
    const view = stream && Object.hasOwn(stream.views, viewName) && stream.views[viewName];
    const fresh = el("div", {}, sketch && [
      view && ofFields(stream, view), ofRoom(sketch, view ? "view" : "sketch"), ofSites(sketch)]);
    // Drawing the same again would make a screen reader repeat it.
    if (fresh.textContent !== node.textContent) fill(node, [...fresh.children]);
  }

  async function show(described) {
    sketch = described;
    try {
      if (sketch && mayBeView) stream = await describeStream(streamName);
    } catch (error) {
      if (!(error instanceof Problem)) throw error;
      if (["not_found", "forbidden"].includes(error.code)) mayBeView = Boolean(stream);
    }
    draw();
  }

  return { node, show };
}
