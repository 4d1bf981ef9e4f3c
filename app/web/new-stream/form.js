// The choices that make a stream's definition. Each part follows what is proposed for the sample
// until the user edits that part, and from then on keeps their choices.

import { card, el, fill, labelled, note } from "../dom.js";
import { showName } from "../scope/labels.js";
import { fieldSelect, textInput } from "./controls.js";
import { ID_PATTERN, canLabel, lacksZone, propose } from "./propose.js";
import { viewsPart } from "./views.js";

const HISTORIES = {
  "Five years": "180x1m 360x1h 400x1d 60x1mo",
  "Three months": "180x1m 360x1h 93x1d",
  "A week": "180x1m 170x1h",
  "An hour": "61x1m",
  "One total, for ever": "",
};

function templatePart() {
  const [field, pattern] = [fieldSelect("None: paths stay as they are"), textInput({ value: ID_PATTERN })];
  field.node.oninput = () => (pattern.disabled = !field.node.value);
  const node = card("Path template",
    note("With a template, /items/7?ref=mail and /items/8 both count as /items/:id. The query is dropped."),
    el("div.choice-fields", {}, labelled("Path field", field.node, "Views and labels get its template."),
      el("label.long", {}, "Id pattern", pattern, el("small", {}, "A part of the path that matches this becomes :id."))));
  return {
    node,
    offer(_, { paths, template }, keepsChoices) {
      field.offer(paths, keepsChoices ? {} : { chosen: template?.name ?? "" });
      field.node.oninput();
      node.hidden = !paths.length && !field.node.value;
    },
    derive() {
      const [from, id] = [field.node.value, `/(?:${pattern.value})`];
      // A match takes the slash that the next id begins with, so ids in a row need a second pass.
      const ids = pattern.value ? [[`${id}/`, "/:id/"], [`${id}/`, "/:id/"], [`${id}$`, "/:id"]] : [];
      return from ? { [from]: { from, replace: [["[?#].*", ""], ...ids] } } : undefined;
    },
  };
}

function labelsPart() {
  const list = el("div.inline.wraps.choices");
  const labels = () => [...list.querySelectorAll(":checked")].map(({ value }) => value);
  const node = card("Labels",
    note("The dashboard can filter and group by these. Choose fields with few values, and not ids."), list);
  return {
    node,
    labels,
    offer(fields, proposal, keepsChoices) {
      const chosen = keepsChoices ? labels() : proposal.labels.map(({ name }) => name);
      const offered = fields.filter((field) => canLabel(field) && field !== proposal.time && !proposal.secrets.includes(field));
      fill(list, [...new Set([...offered.map(({ name }) => name), ...chosen])].map((value) =>
        el("label.check", {}, el("input", { type: "checkbox", value, checked: chosen.includes(value) }), showName(value))));
      node.hidden = !list.children.length;
    },
  };
}

function timePart() {
  const [field, zone, format] = [fieldSelect("None: when it arrives"), textInput(), textInput({ placeholder: "Worked out" })];
  let fields;
  zone.setAttribute("list", "zones");
  function follow() {
    const chosen = fields.find(({ name }) => name === field.node.value);
    zone.disabled = format.disabled = !field.node.value;
    zone.value ||= chosen && lacksZone(chosen) ? "UTC" : "";
  }
  field.node.oninput = follow;
  return {
    node: card("Time", el("div.choice-fields", {},
      labelled("Time field", field.node, "When each event happened."),
      labelled("Time format", format, "A unit, or a strptime pattern."),
      labelled("Zone of the times", zone, "For times that give none."))),
    offer(offered, { time, secrets }, keepsChoices) {
      fields = offered;
      if (!keepsChoices) zone.value = format.value = "";
      field.offer(fields, { secrets, ...(!keepsChoices && { chosen: time?.name ?? "" }) });
      follow();
    },
    settings: () => field.node.value &&
      { time: field.node.value, timezone: zone.value.trim() || undefined, time_format: format.value || undefined },
  };
}

function historyPart() {
  const custom = el("option", { disabled: true }, "Your own tiers");
  const keep = el("select", {}, Object.entries(HISTORIES).map(([title, value]) => el("option", { value }, title)), custom);
  const tiers = textInput({ value: keep.value, placeholder: "None" });
  const zone = textInput({ value: Intl.DateTimeFormat().resolvedOptions().timeZone ?? "", placeholder: "UTC" });
  const listed = () => tiers.value.replace(/\s*[x×]\s*/g, "x").match(/[^\s,]+/g);
  zone.setAttribute("list", "zones");
  tiers.oninput = () => {
    keep.value = listed()?.join(" ") ?? "";
    custom.selected = keep.selectedIndex < 0;
    zone.disabled = !listed();
  };
  keep.oninput = () => {
    tiers.value = keep.value;
    tiers.oninput();
  };
  return {
    node: card("History", el("div.choice-fields", {},
      labelled("Keep", keep, "How far back the views reach."),
      el("label.long", {}, "Tiers", tiers, el("small", {}, "180x1m keeps 180 buckets of a minute.")),
      labelled("Time zone", zone, "Days and months follow it.")),
    el("datalist", { id: "zones" }, Intl.supportedValuesOf("timeZone").map((value) => el("option", { value })))),
    window: () => (listed() ? { tiers: listed(), timezone: zone.value.trim() || undefined } : undefined),
  };
}

/** Every edit sends an `input` event up from `nodes`. */
export function streamForm() {
  const [views, template, labels, time, history] = [viewsPart(), templatePart(), labelsPart(), timePart(), historyPart()];
  const [parts, edited] = [[views, template, labels, time], new Set()];
  for (const part of parts) part.node.addEventListener("input", () => edited.add(part));
  return {
    nodes: [...parts, history].map(({ node }) => node),
    /** Takes a sample's fields, and gives what it proposes for them. */
    offer(fields) {
      const proposal = propose(fields);
      for (const part of parts) part.offer(fields, proposal, edited.has(part));
      return proposal;
    },
    isEdited: () => edited.size > 0,
    forgetEdits: () => edited.clear(),
    problem: views.problem,
    definition: () => ({ ...time.settings(), derive: template.derive(), views: views.views(labels.labels(), history.window()) }),
  };
}
