// Each site's own answer beside the host's, for the span and the groups that are chosen.

import { choose, chosen, kept, watch } from "../scope/address.js";
import { get, sketchPath } from "../server/api.js";
import { barsFor } from "../charts/bars.js";
import { card, el, note, setText, table } from "../dom.js";
import { ago, assurance, count, percent, range, warningLine } from "../format.js";
import { warningsOf } from "./group-table.js";
import { same } from "../scope/labels.js";
import { live } from "../server/live.js";
import { paced } from "../server/poll.js";

const ROWS = 20;
const SILENT_SECONDS = 60; // as in the `silent_sites` of a description
const ORDERS = {
  largest: ["Largest first", (a, b) => Number(b.estimate) - Number(a.estimate)],
  silent: ["Longest silent first", (a, b) => b.silent_seconds - a.silent_seconds],
  name: ["By name", (a, b) => a.site.localeCompare(b.site, "en", { numeric: true })],
};

function tableOf(shown, { sites, own, all }, title) {
  const everyone = [own, ...sites];
  const bar = barsFor(everyone);
  const isExact = everyone.every((each) => each.confidence === 1 && each.lower === each.upper);
  const hasShares = all.estimate > 0 && everyone.every(({ estimate }) => estimate >= 0);
  const row = (name, answer, heard) => [
    name, bar(answer), count(answer.estimate), ...(isExact ? [] : [range(answer, answer.confidence)]),
    hasShares ? `${isExact ? "" : "≈"}${percent(Math.min(1, Number(answer.estimate) / Number(all.estimate)))}` : "–",
    heard,
  ];
  const heard = ({ silent_seconds: seconds }) =>
    el(seconds > SILENT_SECONDS ? "span.error" : "span", {}, ago(seconds));
  const columns = {
    Site: "key", "": "plot", [title]: "number", ...(!isExact && { Bounds: "bounds" }), Share: "number", Heard: "bounds",
  };
  return table(columns, [
    row(el("span.mark", { title: "What was sent straight to this server" }, "this server"), own, ""),
    ...shown.map((site) => row([site.site, site.region && el("span.mark.region", {}, "region")], site, heard(site))),
  ]);
}

export function sites(sketch) {
  const [measure, title] = sketch.supports.includes("total") ? ["total", "Total"] : ["distinct", "Distinct keys"];
  let held; // the last answer, and the scope that it is for
  let pageShown = 1;

  async function read() {
    const scope = sketch.scope();
    // Most sketches have no sites, and the plain list costs them nothing.
    const hasSites = !section.hidden || (await get(sketchPath(sketch.name, "sites"))).sites.length > 0;
    const answer = hasSites ? await sketch.ask(`sites?measure=${measure}`) : { sites: [] };
    if (same(scope, sketch.scope())) held = { scope, answer };
  }
  // The server reads every site's counts for an answer, so it is asked less often the longer it takes.
  const readWhenDue = paced(read);

  async function load() {
    await (same(held?.scope, sketch.scope()) ? readWhenDue() : read());
    section.hidden = !held?.answer.sites.length;
    return section.hidden ? null : held.answer;
  }

  function draw(answer) {
    const { sites: all, own } = answer;
    const pages = Math.ceil(all.length / ROWS);
    pageShown = Math.min(Math.max(1, parseInt(chosen().sites_page, 10) || 1), pages);
    const before = (pageShown - 1) * ROWS;
    const shown = all.toSorted(ORDERS[chosenOrder()][1]).slice(before, before + ROWS);
    [previous.disabled, next.disabled, pager.hidden] = [pageShown === 1, pageShown === pages, pages === 1];
    setText(position, `${count(before + 1)} to ${count(before + shown.length)} of ${count(all.length)} sites`);
    const { confidence } = [own, ...shown].reduce((a, b) => ((b.confidence ?? 0) < (a.confidence ?? 0) ? b : a));
    return [
      tableOf(shown, answer, title),
      el("footer", {},
        measure === "distinct" && note("A key can be seen at several sites, so the shares can add up to over 100%."),
        confidence !== 1 && assurance({ confidence }),
        warningsOf([own, ...shown]).map(warningLine)),
    ];
  }

  const { node, refresh } = live(load, draw);
  const order = el("select.corner", { ariaLabel: "Order of sites" },
    Object.entries(ORDERS).map(([value, [text]]) => el("option", { value }, text)));
  const chosenOrder = kept(order, "sites_order", refresh);
  const [previous, next] = [["Previous", -1], ["Next", 1]].map(([text, step]) =>
    el("button", { ariaLabel: `${text} sites`, onclick: () => choose({ sites_page: pageShown + step }) }, text));
  const position = el("span.note.position");
  const pager = el("div.inline.wraps.pager", { hidden: true }, position, previous, next);
  watch(pager, "sites_page", refresh);
  const section = Object.assign(card("Sites", order, node, pager), { hidden: true });
  section.classList.add("sites");
  return { node: section, refresh };
}
