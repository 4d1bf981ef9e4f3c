// The largest groups of a stream's view. Choosing one filters the whole dashboard.

import { kept, ownName } from "../scope/address.js";
import { withGroupChanges } from "../panels/changes.js";
import { card, el, note } from "../dom.js";
import { assurance, count, warningLine } from "../format.js";
import { groupTable, warningsOf } from "../panels/group-table.js";
import { fromText, showName, valuesOf } from "../scope/labels.js";
import { live, outdate } from "../server/live.js";
import { measuresOf } from "../panels/measures.js";

const ROWS = 7;

/** `toggle` is given the [name, value] that was clicked. */
export const largestGroups = (field, toggle) => (sketch) => {
  // Groups by the view's own field say the least, so they come last.
  const names = sketch.spec.labels.toSorted((a, b) => (a === field) - (b === field));
  const measures = measuresOf(sketch).filter(({ id }) => id !== "top");
  function selector(ariaLabel, name, options) {
    const node = el("select", { ariaLabel, hidden: options.length < 2 },
      options.map(([value, title]) => el("option", { value, selected: name === "measure" && value === "p99" }, title)));
    const get = kept(node, ownName(sketch, name), () => {
      outdate(section);
      panel.refresh();
    });
    return { node, get };
  }
  const label = selector("Label to group by", "by", names.map((name) => [name, `by ${showName(name).textContent}`]));
  const measure = selector("Answer to list", "measure", measures.map(({ id, title }) => [id, title]));
  const chosen = () => [label.get(), measures.find(({ id }) => id === measure.get())];

  async function load() {
    const [name, shown] = chosen();
    const start = `${shown.question}${shown.question.includes("?") ? "&" : "?"}`;
    return { name, shown, answer: await sketch.ask(`${start}by=${fromText(name)}&limit=${ROWS}`) };
  }

  function draw({ name, shown, answer: { groups, group_count: total, warning } }) {
    const { where } = sketch.scope();
    const warnings = warningsOf([{ warning }, ...groups]);
    const inForce = valuesOf(where, name);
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
        warnings.map(warningLine)),
    ];
  }

  const { node, refresh } = live(load, draw);
  const section = card("Largest groups", el("div.inline", {}, measure.node, label.node), node);
  const panel = withGroupChanges({ node: section, refresh }, sketch, () => chosen()[0]);
  return panel;
};
