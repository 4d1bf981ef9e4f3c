// The choices that make a stream's definition, starting from what is proposed for a sample's fields.

import { card, el, labelled, note } from "../dom.js";
import { windowText } from "../scope/window.js";
import { showName } from "../scope/labels.js";
import { canLabel, isNumeric, kindFor, lacksZone, propose, viewName } from "./propose.js";

const QUESTIONS = { space_saving: "Top keys", hyperloglog: "Distinct count", ddsketch: "Quantiles" };
const WINDOWS = [
  ["Last 10 minutes", 10, 60], ["Last hour", 60, 60], ["Last day", 900, 96], ["Last week", 3600, 168],
].map(([title, bucket_seconds, buckets]) => ({ title, window: { bucket_seconds, buckets } }));
const MOST_LABELS = 8;

/** With `none`, the first option is for no field. */
function fieldSelect(fields, chosen, none) {
  const choices = none ? [undefined, ...fields] : fields;
  const node = el("select", {}, choices.map((field) =>
    el("option", { selected: field === chosen }, field ? showName(field.name).textContent : none)));
  return { node, get: () => choices[node.selectedIndex] };
}

const textInput = (properties) =>
  el("input", { autocomplete: "off", autocapitalize: "off", spellcheck: false, ...properties });

function viewRow(fields, first, otherNames, remove) {
  const name = textInput({ value: viewName(first.name, otherNames()), maxLength: 64 });
  const field = fieldSelect(fields, first);
  const kind = el("select", {}, Object.entries(QUESTIONS).map(([value, title]) => el("option", { value }, title)));
  const weight = fieldSelect(fields.filter((each) => kindFor(each) === "ddsketch"), undefined, "Events");
  const hasLabels = el("input", { type: "checkbox", checked: true });
  let isNamed = false;
  name.oninput = () => (isNamed = true);
  kind.oninput = () => (weight.node.disabled = kind.value !== "space_saving");
  field.node.oninput = () => {
    if (!isNamed) name.value = viewName(field.get().name, otherNames(name));
    kind.value = kindFor(field.get());
    kind.oninput();
  };
  field.node.oninput();
  const row = {
    name,
    node: el("div.view-row", { role: "group", ariaLabel: "View" },
      labelled("Field", field.node), labelled("Answer", kind), labelled("Ranked by", weight.node),
      labelled("View name", name), el("label.check", {}, hasLabels, "Labels"),
      el("button", { type: "button", onclick: () => remove(row) }, "Remove")),
    problem() {
      if (!/^[A-Za-z0-9][\w.-]*$/.test(name.value)) {
        return `"${name.value}" cannot name a view. Start with a letter or digit, and use only those and . _ -`;
      }
      if (otherNames(name).includes(name.value)) return `Two views are named ${name.value}.`;
      return kind.value === "ddsketch" && !isNumeric(field.get()) &&
        `The view ${name.value} asks for quantiles, but its field is not a number in the sample.`;
    },
    view: (labels, window) => ({
      field: field.get().name,
      weight: weight.node.disabled ? undefined : weight.get()?.name,
      spec: { kind: kind.value, labels: hasLabels.checked && labels.length ? labels : undefined, window },
    }),
  };
  return row;
}

/** `changed` hears of a view added or removed; other changes are `input` events. */
export function streamForm(fields, changed) {
  const proposal = propose(fields);
  let rows = [];
  const list = el("div.view-rows");
  const otherNames = (own) => rows.filter(({ name }) => name !== own).map(({ name }) => name.value);
  function add(field) {
    rows.push(viewRow(fields, field, otherNames, (row) => {
      rows = rows.filter((other) => other !== row);
      row.node.remove();
      more.focus();
      changed();
    }));
    list.append(rows.at(-1).node);
  }
  const more = el("button", {
    type: "button",
    onclick() {
      add(proposal.views[0]);
      rows.at(-1).node.querySelector("select").focus();
      changed();
    },
  }, "Add a view");
  proposal.views.forEach(add);

  const boxes = fields.filter((field) => canLabel(field) && field !== proposal.time).map((field) =>
    ({ field, box: el("input", { type: "checkbox", checked: proposal.labels.includes(field) }) }));
  const labels = () => boxes.filter(({ box }) => box.checked).map(({ field }) => field.name);

  const time = fieldSelect(fields, proposal.time, "None: when it arrives");
  const span = el("select", {},
    WINDOWS.map(({ title, window }) => el("option", { selected: title === "Last hour" }, `${title} (${windowText(window)})`)),
    el("option", {}, "None: count for ever"));
  const [zone, format] = [textInput(), textInput({ placeholder: "Worked out" })];
  time.node.oninput = () => {
    zone.disabled = format.disabled = !time.get();
    zone.value = time.get() && lacksZone(time.get()) ? "UTC" : "";
  };
  time.node.oninput();

  return {
    nodes: [
      card("Views", note("A view answers one question about one field."), list, el("div", {}, more)),
      boxes.length > 0 && card("Labels",
        note("The dashboard can filter and group by these. Choose fields with few values, and not ids."),
        el("div.inline.wraps.choices", {},
          boxes.map(({ field, box }) => el("label.check", {}, box, showName(field.name))))),
      card("Time", el("div.fields.time-fields", {},
        labelled("Window", span, "How far back the views keep."),
        labelled("Time field", time.node, "When each event happened."),
        labelled("Time zone", zone, "For times that give none."),
        labelled("Time format", format, "A unit, or a strptime pattern."))),
    ],
    problem: () => (!rows.length && "Add at least one view.")
      || (labels().length > MOST_LABELS && `Choose at most ${MOST_LABELS} labels.`)
      || rows.map((row) => row.problem()).find(Boolean),
    definition: () => ({
      ...(time.get() && {
        time: time.get().name, timezone: zone.value.trim() || undefined, time_format: format.value || undefined,
      }),
      views: Object.fromEntries(rows.map((row) =>
        [row.name.value, row.view(labels(), WINDOWS[span.selectedIndex]?.window)])),
    }),
  };
}
