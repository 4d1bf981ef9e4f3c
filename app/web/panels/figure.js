// A question whose answer is one number with bounds.

import { card, el } from "../dom.js";
import { assurance, count, range } from "../format.js";
import { same } from "../scope/labels.js";
import { live } from "../server/live.js";
import { rateMeter } from "../rate.js";

export const figure = (question, title) => (sketch) => {
  let meter, metered;
  function rate(answer) {
    // The step from one group's figure to another's is no rate.
    if (!same(metered, sketch.scope())) [meter, metered] = [rateMeter(), sketch.scope()];
    return meter(answer);
  }
  const { node, refresh } = live(() => sketch.ask(question), (answer) => [
    el("p.figure", {},
      // A long number breaks only between groups of digits.
      el("strong", {}, count(answer.estimate).split(/(?<=,)/).map((group) => [group, el("wbr")])),
      el("span.note", {}, range(answer, answer.confidence)),
      // A window's figure also moves with the span, and as buckets fall away.
      !sketch.spec.window && el("span.rate", {}, rate(answer))),
    (answer.confidence !== 1 || answer.warning) && assurance(answer),
  ]);
  return { node: card(title, node), refresh };
};
