// Routing, the token prompt, and the notice that the server is down.

import { announce, linkTo, linkToStream, place } from "./scope/address.js";
import { connection, sketchPath, token } from "./server/api.js";
import { showCreateStream } from "./new-stream/create.js";
import { showCreate } from "./sketches/create.js";
import { curlBox } from "./server/curl.js";
import { showDetail } from "./sketches/detail.js";
import { byId, card, el, fill, note, setText } from "./dom.js";
import { markCurrent, showList } from "./sketches/list.js";
import { showStream } from "./streams/stream.js";

const main = document.querySelector("main");
let session = new AbortController();
let visit = new AbortController();
let refreshList;
let routed; // the place on show
let followChoice;

const PAGES = { sketches: showDetail, streams: showStream };
const FORMS = { "#/new": showCreate, "#/new-stream": showCreateStream };

const inAddress = () => place().match(/^#\/(sketches|streams)\/([A-Za-z0-9][\w.:-]*)$/)?.slice(1);

const isHome = () => ["", "#", "#/sketches", "#/streams"].includes(place());

const notFound = () => [
  el("h1", {}, "Not found"),
  el("p.warning", {}, "There is no stream or sketch at ", el("code", {}, place()), "."),
];

/** By place, each form as the user left it. */
const forms = new Map();

/** A form keeps all that was typed or chosen. Once it has made something, only Back leads to that. */
function form(show) {
  let held = forms.get(place());
  if (!held?.node.querySelector("input") || (held.isUsed && !history.state?.isForm)) {
    held?.life.abort();
    const fresh = { node: el("div.stack"), life: new AbortController() };
    show(fresh.node, () => {
      fresh.isUsed = true;
      refreshList();
    }, fresh.life.signal);
    forms.set(place(), (held = fresh));
  }
  history.replaceState({ isForm: true }, "");
  return held.node;
}

function emptyState() {
  const [create, insert] = [curlBox(), curlBox()];
  create.show("PUT", sketchPath("pages"), { body: { kind: "space_saving" } });
  insert.show("POST", sketchPath("pages", "insert"), { body: { items: ["home", "cart", "home"] } });
  return [
    el("h1", {}, "No sketches yet"),
    note("A sketch counts a stream of keys in fixed memory, and says how far off it may be."),
    el("p.inline.wraps", {}, el("a.button.primary", { href: "#/new" }, "Create a sketch"),
      el("a.button", { href: "#/new-stream" }, "Make a dashboard from an event")),
    card("Or from a terminal", create.node, insert.node),
    note(["To look at live data first, run ", el("code", {}, "sketchd demo --stay"), "."]),
  ];
}

function listed(sketches, streams) {
  if (!isHome()) return;
  if (streams.length || sketches.length) {
    history.replaceState(null, "", streams.length ? linkToStream(streams[0].name) : linkTo(sketches[0].name));
    route();
  } else if (!main.firstChild.hasChildNodes()) {
    fill(main.firstChild, emptyState());
  }
}

function route() {
  if (session.signal.aborted) return;
  visit.abort();
  visit = new AbortController();
  // Each visit has its own element, so that a late reply to an earlier one is never seen.
  const view = el("div.stack");
  fill(main, view);
  markCurrent();
  const [collection, name] = inAddress() ?? [];
  document.title = name ? `${name} · sketchd` : "sketchd";
  routed = place();
  followChoice = name && PAGES[collection](view, name, visit.signal);
  if (FORMS[place()]) fill(view, form(FORMS[place()]));
  else if (isHome()) refreshList();
  else if (!name) fill(view, notFound());
}

function start() {
  session = new AbortController();
  byId("sign-in").hidden = true;
  byId("layout").hidden = false;
  byId("forget").hidden = !token.get();
  refreshList = showList(listed, session.signal);
  route();
}

function askForToken(reason) {
  if (session.signal.aborted) return;
  session.abort();
  visit.abort();
  token.forget();
  setText(byId("refusal"), reason);
  byId("layout").hidden = byId("forget").hidden = true;
  byId("sign-in").hidden = false;
  byId("token").focus();
}

connection.addEventListener("unauthorized", () =>
  askForToken(token.get() ? "The server refused that token." : ""));
connection.addEventListener("up", () => (byId("outage").hidden = true));
connection.addEventListener("down", ({ detail }) => {
  byId("outage").hidden = false;
  setText(byId("outage"), `${detail} Figures may be old. Trying again…`);
});

byId("forget").onclick = () => askForToken("");
byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  token.set(byId("token").value.trim());
  byId("token").value = "";
  start();
};
addEventListener("hashchange", () => {
  if (followChoice && place() === routed && !visit.signal.aborted) {
    followChoice();
    return announce();
  }
  route();
  main.focus({ preventScroll: true });
});
addEventListener("keydown", (event) => {
  const typing = event.target.matches("input, textarea, select");
  if (event.key !== "/" || typing || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  byId("prefix").focus();
});

start();
