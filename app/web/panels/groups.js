// A labelled sketch's groups. The server sorts them, and sends one page at a time.

import { card, el, note, setText } from "../dom.js";
import { assurance, count, warningLine } from "../format.js";
import { groupTable, markChosen, warningsOf } from "./group-table.js";
import { fromText, same, showName } from "../scope/labels.js";
import { live, outdate } from "../server/live.js";
import { measuresOf } from "./measures.js";

const SIZES = [10, 25, 100];
const ORDERS = new Map([
  ["largest", { asked: "largest" }],
  ["smallest", { asked: "largest", reversed: true }],
  ["labels", { asked: "labels" }],
  ["labels-reversed", { asked: "labels", reversed: true }],
]);

/** `choose` is given what the user changes, and `show` the whole choice, as in address.js. */
export const groups = (choose) => (sketch) => {
  const [names, measures] = [sketch.spec.labels, measuresOf(sketch)];
  let view; // the choice, with defaults in place of what it lacks
  let groupCount = 0;
  let pageShown = 1;

  async function load() {
    const { by, measure: { question }, order, rows, page } = view;
    const { asked, reversed } = ORDERS.get(order);
    const start = `${question}${question.includes("?") ? "&" : "?"}`
      + `${by.map((name) => `by=${fromText(name)}`).join("&")}&order=${asked}`;
    const pageOf = (total) => Math.min(page, Math.ceil(total / rows) || 1);
    function slice(total) {
      const before = (pageOf(total) - 1) * rows;
      if (!reversed) return { offset: before, limit: rows };
      const offset = Math.max(0, total - before - rows);
      return { offset, limit: total - before - offset };
    }
    const read = (part) => sketch.ask(`${start}&${new URLSearchParams(part)}`);
    // The last page, and any page from the far end, depend on a count that only a reply gives.
    const asking = view;
    let part = slice(groupCount || (reversed ? 0 : page * rows));
    let answer = await read(part);
    if (asking.by === view.by && !same(part, slice(answer.group_count))) {
      part = slice(answer.group_count);
      answer = await read(part);
    }
    const { groups: listed, group_count: total } = answer;
    const before = reversed ? total - part.offset - listed.length : part.offset;
    return { listed: reversed ? listed.toReversed() : listed, total, before, page: pageOf(total) };
  }

  const actions = {
    sort: (order) => choose({ order, page: "" }),
    select: (group) => choose({ group: same(group, view.group) ? [] : group }),
  };

  function draw({ listed, total, before, page }) {
    [groupCount, pageShown] = [total, page];
    previous.disabled = page === 1;
    next.disabled = page * view.rows >= total;
    pager.hidden = !listed.length;
    setText(position, `${count(before + 1)} to ${count(before + listed.length)} of ${count(total)}`);
    if (!listed.length) {
      return note(sketch.scope().where.length ? "No group matches the filter." : "No groups yet.");
    }
    const sureness = (group) => (group.confidence === undefined ? 1 : group.confidence ?? 0);
    const { confidence } = listed.reduce((a, b) => (sureness(b) < sureness(a) ? b : a));
    const warnings = warningsOf(listed);
    return [
      el("div.scrolls", {}, groupTable(listed, view, actions)),
      el("footer", {},
        confidence !== undefined && assurance({ confidence }),
        warnings.map(warningLine)),
    ];
  }

  const { node, refresh } = live(load, draw);
  const boxes = names.map((name) => el("input", {
    type: "checkbox",
    onchange({ target }) {
      const others = view.by.filter((other) => other !== name);
      const by = target.checked ? [...others, name] : others;
      if (by.length) choose({ by, group: [], page: "" });
      else target.checked = true;
    },
  }));
  const selector = (ariaLabel, setting, options) =>
    el("select", {
      ariaLabel, onchange: ({ target }) => choose({ [setting]: target.value, page: "" }),
    }, options.map(([value, title]) => el("option", { value }, title)));
  const measure = selector("Answer to list", "measure", measures.map(({ id, title }) => [id, title]));
  measure.hidden = measures.length < 2;
  const size = selector("Groups on a page", "rows", SIZES.map((rows) => [rows, `${rows} rows`]));
  const [previous, next] = [["Previous", -1], ["Next", 1]].map(([title, step]) =>
    el("button", { ariaLabel: `${title} groups`, onclick: () => choose({ page: pageShown + step }) },
      title));
  const position = el("span.note.position");
  const pager = el("div.inline.wraps.pager", { hidden: true }, position, size, previous, next);

  let shown;
  function show(choice) {
    const by = choice.by.length ? choice.by : names.slice(0, 1);
    const picked = measures.find(({ id }) => id === choice.measure) ?? measures[0];
    const wanted = {
      by,
      measure: picked,
      order: ORDERS.has(choice.order) ? choice.order : picked.unranked ? "labels" : "largest",
      rows: SIZES.find((rows) => rows === Number(choice.rows)) ?? SIZES[0],
      page: /^[1-9]\d{0,8}$/.test(choice.page) ? Number(choice.page) : 1,
    };
    const isNew = !same([wanted, sketch.scope()], shown);
    if (!same([by, sketch.scope()], [shown?.[0].by, shown?.[1]])) groupCount = 0;
    view = { ...(isNew ? wanted : view), group: choice.group };
    markChosen(node, view.group);
    if (!isNew) return;
    boxes.forEach((box, index) => (box.checked = by.includes(names[index])));
    [measure.value, size.value] = [picked.id, view.rows];
    const isFirst = !shown;
    shown = [wanted, sketch.scope()];
    if (isFirst) return;
    outdate(section);
    refresh();
  }

  const section = card("Groups",
    el("div.inline.wraps", {},
      el("div.inline.wraps.position", { role: "group", ariaLabel: "Group by" },
        el("span.note", {}, "Group by"),
        boxes.map((box, index) => el("label.check", {}, box, showName(names[index])))),
      measure),
    node, pager);
  return { node: section, refresh, show };
};
