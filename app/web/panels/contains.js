import { askKeys } from "./ask-keys.js";
import { card, el, note, table } from "../dom.js";
import { key, percent } from "../format.js";
import { live } from "../server/live.js";

const draw = ({ results }) =>
  table({ Key: "key", Seen: "number" },
    results.map((row) => [key(row), row.present ? "probably" : "no"]));

export function contains(sketch) {
  const labels = { label: "Key to look for", button: "Look" };
  const { nodes, refresh } = askKeys(sketch, "contains", labels, draw);
  return { node: card("Look for a key", nodes), refresh };
}

export function falsePositives(sketch) {
  // Every answer carries the rate, whatever its key.
  const { node, refresh } = live(() => sketch.ask("contains?item="), (answer) => [
    el("p.figure", {}, el("strong", {}, percent(answer.false_positive_rate))),
    note("The chance that a key never inserted is taken as seen. A no is certain."),
  ]);
  return { node: card("False-positive rate", node), refresh };
}
