import { get, sketchPath } from "../server/api.js";
import { barsFor } from "../charts/bars.js";
import { card, el, note, table } from "../dom.js";
import { ago, count, short } from "../format.js";
import { live } from "../server/live.js";

const MOST_ROWS = 50;
const QUIET_SECONDS = 300;

function draw({ sites }) {
  const sum = sites.reduce((sum, site) => sum + Number(site.total), 0);
  const hasShares = sum > 0 && sites.every((site) => site.total >= 0);
  const shown = sites.length <= MOST_ROWS
    ? sites
    : sites.toSorted((a, b) => a.contact_at - b.contact_at).slice(0, MOST_ROWS);
  const bar = barsFor(shown.map((site) => ({ estimate: site.total ?? 0 })));
  const rows = shown.map((site) => {
    const silence = Date.now() / 1000 - site.contact_at;
    return [
      [site.site, site.region && el("span.mark", {}, "region")],
      site.total !== null && bar({ estimate: site.total }),
      site.total === null ? "–" : count(site.total),
      hasShares ? `${short((100 * Number(site.total)) / sum)}%` : "–",
      el(silence > QUIET_SECONDS ? "span.error" : "span", {}, ago(silence)),
    ];
  });
  return [
    table({ Site: "key", "": "plot", Total: "number", Share: "number", Heard: "bounds" }, rows),
    shown !== sites && note(`The ${MOST_ROWS} stalest of ${count(sites.length)} sites.`),
  ];
}

export function sites(sketch) {
  const { node, refresh } = live(async () => {
    const answer = await get(sketchPath(sketch.name, "sites"));
    section.hidden = answer.sites.length === 0;
    return answer;
  }, draw);
  const section = Object.assign(card(sketch.spec.labels ? "Sites, for all groups" : "Sites", node), { hidden: true });
  return { node: section, refresh };
}
