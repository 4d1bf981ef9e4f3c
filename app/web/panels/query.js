import { askKeys } from "./ask-keys.js";
import { keyBars } from "../charts/bars.js";
import { card, el } from "../dom.js";
import { assurance } from "../format.js";

export function query(sketch) {
  const { nodes, refresh } = askKeys(sketch, "query", { label: "Key", button: "Query" },
    (answer) => [keyBars(answer), el("footer", {}, assurance(answer))]);
  return { node: card("Query a key", nodes), refresh };
}
