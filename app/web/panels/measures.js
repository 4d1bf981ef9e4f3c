// What a table of groups can show. A kind starts with the first of these that it supports.
// `read` gives a group's figure, and `more` a further cell, which stands under `moreTitle`.

import { el } from "../dom.js";
import { count, key, measured, measuredRange, percent, range } from "../format.js";

const counted = (question, title) => ({
  needs: question, question, title, heading: title, read: (group) => group, format: count,
  bounds: (group) => range(group, group.confidence),
});

const quantile = (q, title) => ({
  needs: "quantiles", question: `quantiles?q=${q}`, title, heading: title,
  read: (group) => group.results[0], format: measured,
  bounds: ({ results: [row], confidence }) => (row.lower === null ? "" : measuredRange(row, confidence)),
});

const figure = (question, title) => ({
  ...counted(question, title), format: measured,
  bounds: (group) => (group.lower === null ? "" : measuredRange(group)),
});

const topKeys = ({ results, confidence }) => results.map((row) =>
  el("div.ranked", {}, key(row),
    el("span", {},
      !row.guaranteed && el("abbr", { title: "Not proved to belong here" }, "? "),
      count(row.estimate)),
    el("span.note", {}, range(row, confidence))));

const MEASURES = {
  contains: {
    needs: "contains", question: "contains?item=", title: "False positives", unranked: true,
    heading: "False positives", format: percent,
    read: (group) => ({ estimate: group.false_positive_rate }),
  },
  distinct: counted("distinct", "Distinct keys"),
  p50: quantile(0.5, "Median"),
  p90: quantile(0.9, "p90"),
  p99: quantile(0.99, "p99"),
  mean: figure("mean", "Mean"),
  sum: figure("sum", "Sum"),
  top: {
    needs: "top", question: "top?k=3", title: "Top keys", heading: "Total", format: count,
    read: (group) => ({ estimate: group.total }), more: topKeys, moreTitle: "Top keys",
  },
  f2: counted("f2", "F2"),
  total: counted("total", "Total"),
};

export const measuresOf = ({ supports }) => Object.entries(MEASURES)
  .filter(([, { needs }]) => supports.includes(needs)).map(([id, each]) => ({ id, ...each }));
