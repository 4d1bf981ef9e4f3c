import { card, el, note, table } from "../dom.js";
import { count, key } from "../format.js";
import { live } from "../server/live.js";

const MOST_ROWS = 200;

function draw({ results, complete }) {
  const rows = results.slice(0, MOST_ROWS).map((row) => [key(row), count(row.count)]);
  return [
    rows.length > 0 && table({ Key: "key", Count: "number" }, rows),
    results.length > MOST_ROWS && note(`Showing ${MOST_ROWS} of ${count(results.length)}.`),
    complete
      ? note(rows.length ? "Every key with a count was recovered." : "No key has a count.")
      : el("p.warning", {}, "Not every key could be recovered: too many have a count."),
  ];
}

export function recover(sketch) {
  const { node, refresh } = live(() => sketch.ask("recover"), draw);
  return { node: card("Recovered keys", node), refresh };
}
