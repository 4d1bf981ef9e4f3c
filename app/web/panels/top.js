import { kept, ownName } from "../scope/address.js";
import { keyBars } from "../charts/bars.js";
import { card, el, note } from "../dom.js";
import { assurance } from "../format.js";
import { live } from "../server/live.js";

function draw(answer) {
  const { results, complete } = answer;
  const doubtful = results.some((row) => !row.guaranteed);
  return [
    results.length ? keyBars(answer) : note("No keys to list."),
    el("footer", {},
      note(complete ? "No larger key is left out." : "A larger key may be left out."),
      doubtful && note("? marks a key that is not proved to belong here."),
      assurance(answer)),
  ];
}

export function top(sketch) {
  const size = el("select.corner", { ariaLabel: "How many keys" },
    ["10", "25", "100"].map((k) => el("option", {}, k)));
  const { node, refresh } = live(() => sketch.ask(`top?k=${k()}`), draw);
  const k = kept(size, ownName(sketch, "k"), refresh);
  return { node: card("Top keys", size, node), refresh };
}
