// A panel is a function of a sketch that gives {node, refresh}. A sketch gets the panel of each
// name in its `supports`, in this order. `refresh` is optional, and is called at each poll.
// `sketch.ask(question, body)` keeps to `sketch.scope()`, the span and the groups that are chosen.
// With a window, `sketch.span()` is that span in full. `askEarlier` and `askChange` compare it.
// A panel may also give `follow`, which is called when that scope may have changed.
// It keeps its own choices in the address, with `kept` or `watch` from scope/address.js.

import { contains, falsePositives } from "./contains.js";
import { figure } from "./figure.js";
import { insert } from "./insert.js";
import { measuredFigure, rank } from "./numbers.js";
import { quantiles } from "./quantiles.js";
import { query } from "./query.js";
import { recover } from "./recover.js";
import { series } from "./series.js";
import { top } from "./top.js";

export const FIGURES = {
  total: figure("total", "Total"),
  sum: measuredFigure("sum", "Sum"),
  mean: measuredFigure("mean", "Mean"),
  distinct: figure("distinct", "Distinct keys"),
  f2: figure("f2", "Sum of squares (F2)"),
  contains: falsePositives,
};

export const ANSWERS = { series, top, recover, quantiles, rank, query, contains };

export const ACTIONS = { insert };
