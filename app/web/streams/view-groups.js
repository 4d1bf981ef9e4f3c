// The largest groups of a stream's view. Choosing one filters the whole dashboard.

import { withGroupChanges } from "../panels/changes.js";
import { card, el, note } from "../dom.js";
import { assurance, count } from "../format.js";
import { groupTable, warningsOf } from "../panels/group-table.js";
import { fromText, showName } from "../scope/labels.js";
import { live, outdate } from "../server/live.js";
import { measuresOf } from "../panels/measures.js";

const ROWS = 7;

/** `toggle` is given the [name, value] that was clicked. */
export const largestGroups = (field, toggle) => (sketch) => {
  // Groups by the view's own field say the least, so they come last.
  const names = sketch.spec.labels.toSorted((a, b) => (a === field) - (b === field));
  const measures = measuresOf(sketch).filter(({ id }) => id !== "top");
  const selector = (ariaLabel, titles) => el("select", {
    ariaLabel, hidden: titles.length < 2,
    onchange() {
      outdate(section);
      panel.refresh();
    },
  }, titles.map((title) => el("option", { selected: title === "p99" }, title)));
  const label = selector("Label to group by", names.map((name) => `by ${showName(name).textContent}`));
  const measure = selector("Answer to list", measures.map(({ title }) => title));
  const chosen = () => [names[label.selectedIndex], measures[measure.selectedIndex]];

  function load() {
    const [name, { question }] = chosen();
    return sketch.ask(`${question}${question.includes("?") ? "&" : "?"}by=${fromText(name)}&limit=${ROWS}`);
  }

  function draw({ groups, group_count: total, warning }) {
    const [[name, shown], { where }] = [chosen(), sketch.scope()];
    const warnings = warningsOf([{ warning }, ...groups]);
    const inForce = where.filter(([other]) => other === name);
    const isChosen = inForce.length === 1 && groups.filter(({ overflow }) => !overflow).length === 1;
    const confidence = groups.find((group) => "confidence" in group && group.confidence !== 1)?.confidence;
    return [
      groups.length > 0 && el("div.scrolls", {},
        groupTable(groups, { by: [name], measure: shown, group: inForce }, { select: ([pair]) => toggle(pair) })),
      el("footer", {},
        note(!groups.length ? (where.length ? "No group matches the filter." : "No groups yet.")
          : isChosen ? "Click it again to see the others."
          : `${total > groups.length ? `${groups.length} of ${count(total)}. ` : ""}Click one to filter.`),
        confidence !== undefined && assurance({ confidence }),
        warnings.map((text) => el("p.warning", {}, text))),
    ];
  }

  const { node, refresh } = live(load, draw);
  const section = card("Largest groups", el("div.inline", {}, measure, label), node);
  const panel = withGroupChanges({ node: section, refresh }, sketch, () => chosen()[0]);
  return panel;
};
