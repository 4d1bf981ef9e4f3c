// The part of the form that lists a new stream's views.

import { card, el, fill, labelled, note } from "../dom.js";
import { fieldSelect, textInput } from "./controls.js";
import { kindFor, viewName } from "./propose.js";

const QUESTIONS = { space_saving: "Top keys", hyperloglog: "Distinct count", ddsketch: "Quantiles" };

function viewRow(first, otherNames, remove) {
  const name = textInput({ value: viewName(first.name, otherNames()), maxLength: 64 });
  const [field, weight] = [fieldSelect(), fieldSelect("Events")];
  const kind = el("select", {}, Object.entries(QUESTIONS).map(([value, title]) => el("option", { value }, title)));
  const hasLabels = el("input", { type: "checkbox", checked: true });
  let [isNamed, fields] = [false, [first]];
  name.oninput = () => (isNamed = true);
  kind.oninput = () => (weight.node.disabled = kind.value !== "space_saving");
  field.node.oninput = () => {
    const chosen = fields.find((each) => each.name === field.node.value);
    if (!isNamed) name.value = viewName(field.node.value, otherNames(name));
    if (chosen) kind.value = kindFor(chosen);
    kind.oninput();
  };
  field.offer(fields, { chosen: first.name });
  field.node.oninput();
  const row = {
    name,
    node: el("div.view-row", { role: "group", ariaLabel: "View" },
      labelled("Field", field.node), labelled("Answer", kind), labelled("Ranked by", weight.node),
      labelled("View name", name), el("label.check", {}, hasLabels, "Labels"),
      el("button", { type: "button", onclick: () => remove(row) }, "Remove")),
    offer(offered, { secrets }) {
      fields = offered;
      field.offer(fields, { secrets });
      weight.offer(fields.filter((each) => kindFor(each) === "ddsketch"), { secrets });
    },
    view: (labels, window) => ({
      field: field.node.value,
      weight: (!weight.node.disabled && weight.node.value) || undefined,
      spec: { kind: kind.value, labels: hasLabels.checked && labels.length ? labels : undefined, window },
    }),
  };
  return row;
}

export function viewsPart() {
  let [rows, fields, proposal] = [[]];
  const list = el("div.view-rows");
  const more = el("button", { type: "button", onclick: addAnother }, "Add a view");
  const otherNames = (own) => rows.filter(({ name }) => name !== own).map(({ name }) => name.value);
  const tellEdited = () => list.dispatchEvent(new Event("input", { bubbles: true }));

  function add(field) {
    rows.push(viewRow(field, otherNames, remove));
    rows.at(-1).offer(fields, proposal);
    list.append(rows.at(-1).node);
  }

  function addAnother() {
    add(proposal.views[0] ?? fields[0]);
    rows.at(-1).node.querySelector("select").focus();
    tellEdited();
  }

  function remove(row) {
    rows = rows.filter((other) => other !== row);
    row.node.remove();
    more.focus();
    tellEdited();
  }

  return {
    node: card("Views", note("A view answers one question about one field."), list, el("div", {}, more)),
    offer(offered, proposed, keepsChoices) {
      [fields, proposal] = [offered, proposed];
      if (keepsChoices) return rows.forEach((row) => row.offer(fields, proposal));
      rows = [];
      fill(list);
      proposal.views.forEach(add);
    },
    /** What a definition cannot express. The server finds every other fault. */
    problem() {
      const twin = rows.find(({ name }) => otherNames(name).includes(name.value));
      return rows.length ? twin && `Two views are named ${twin.name.value}.` : "Add at least one view.";
    },
    views: (labels, window) => Object.fromEntries(rows.map((row) => [row.name.value, row.view(labels, window)])),
  };
}
