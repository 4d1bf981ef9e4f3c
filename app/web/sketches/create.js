// The form for a new sketch, built from what the server says of its kinds.

import { linkTo } from "../scope/address.js";
import { kinds, request, sketchPath } from "../server/api.js";
import { curlBox } from "../server/curl.js";
import { singly, writer } from "../server/write.js";
import { card, el, fill, labelled, note, setText, statusLine } from "../dom.js";
import { bytes, chance } from "../format.js";
import { live } from "../server/live.js";
import { poll } from "../server/poll.js";

const TYPING_MS = 150;

function field(name, schema) {
  const form = { ...schema, ...schema.anyOf?.find(({ type }) => type !== "null") };
  // A field with one possible value is left out unless it is chosen.
  const choices = "const" in form ? [undefined, form.const]
    : form.enum ?? (form.type === "boolean" ? [false, true] : null);
  const control = choices
    ? el("select", {}, choices.map((each) =>
        el("option", { selected: each === form.default }, `${each ?? ""}`)))
    : el("input", { autocomplete: "off", placeholder: form.default ?? "" });
  function value() {
    if (choices) return choices[control.selectedIndex];
    const text = control.value.trim();
    if (!text) return undefined;
    // What is not a number goes as typed, so that the server names the mistake.
    return form.type !== "string" && Number.isFinite(Number(text)) ? Number(text) : text;
  }
  return { name, control, value, node: labelled(name, control, form.description?.replaceAll("`", "")) };
}

const TIER_FIELDS = {
  tiers: "Fine to coarse, such as 180x1m, 168x1h, 400x1d, 36x1mo.",
  timezone: "Days, weeks and months follow it, such as Europe/Paris.",
};
const TIME_FIELDS = {
  bucket_seconds: "Or one tier: the length of each bucket.",
  buckets: "How many the window keeps.",
  offset_seconds: "Start each bucket this much later: -3600 for days at UTC+1.",
  ttl_seconds: "Drop the sketch after so long with no write.",
};

function createForm(known, created) {
  const name = el("input", {
    required: true, pattern: "[A-Za-z0-9][A-Za-z0-9._:\\-]*", maxLength: 128,
    autocapitalize: "off", spellcheck: false,
  });
  const kind = el("select", {}, known.map((each) => el("option", {}, each.kind)));
  const [summary, grid, status, curl] = [note(), el("div.fields"), statusLine(), curlBox()];
  let fields = [];
  let timer;
  const times = Object.entries({ ...TIER_FIELDS, ...TIME_FIELDS }).map(([name, description]) =>
    field(name, { type: name in TIER_FIELDS ? "string" : "integer", description }));
  const labels = field("labels", { type: "string", description: "Up to 8 names, with commas between." });
  const most = field("max_groups", {
    type: "integer", description: "Rows of further groups go to one overflow group.",
  });
  function spec() {
    const names = labels.value()?.split(",").map((each) => each.trim()).filter(Boolean);
    const values = (list) => Object.fromEntries(list.map((each) => [each.name, each.value()]));
    const { ttl_seconds, ...window } = values(times);
    window.tiers = window.tiers?.split(/[,\s]+/).filter(Boolean);
    const hasWindow = Object.values(window).some((value) => value !== undefined);
    return {
      kind: kind.value, ...values(fields), labels: names, max_groups: most.value(),
      ...(hasWindow && { window }), ttl_seconds,
    };
  }

  const plan = live(() => request("POST", "v1/plan", spec()), (planned) => {
    for (const each of [...fields, most]) each.control.placeholder = planned.spec[each.name] ?? "";
    const { confidence } = planned;
    const sure = confidence === null ? "No guarantee"
      : confidence === 1 ? "Always" : `With ${chance(confidence)} confidence`;
    return [
      el("p.figure", {}, el("strong", {}, bytes(planned.bytes)),
        planned.spec.labels && el("span.note", {}, "for each full group")),
      el("p", {}, `${sure}: ${planned.promise}.`),
      note(`Supports ${planned.supports.join(", ")}.`),
    ];
  });
  plan.node.role = "status";

  function chooseKind() {
    const chosen = known[kind.selectedIndex];
    setText(summary, chosen.summary);
    fields = Object.entries(chosen.fields).map((entry) => field(...entry));
    fill(grid, fields.map((each) => each.node));
  }

  function oninput(event) {
    if (!event || event.target === kind) chooseKind();
    curl.show("PUT", sketchPath(name.value || "NAME"), { body: spec() });
    status.say("");
    clearTimeout(timer);
    timer = setTimeout(plan.refresh, event ? TYPING_MS : 0);
  }

  const write = writer();
  const onsubmit = singly(async () => {
    const wanted = name.value;
    try {
      await write("PUT", sketchPath(wanted), spec(), { "If-None-Match": "*" });
      location.hash = linkTo(wanted);
      created();
    } catch (error) {
      if (!["precondition_failed", "incompatible"].includes(error.code)) return status.fail(error.message);
      status.fail(`There is already a sketch named ${wanted}. Choose another name, or `);
      status.node.append(el("a", { href: linkTo(wanted) }, "open it"), ".");
    }
  });

  oninput();
  return el("form.stack", { oninput, onsubmit },
    card("Name and kind",
      el("div.fields", {},
        labelled("Name", name, "Letters, digits and . _ : -"), labelled("Kind", kind)),
      summary),
    card("Spec", note("All optional. Give the accuracy or the dimensions, not both."), grid),
    card("Groups", note("Optional. With labels such as page, country, each group gets its own answers."),
      el("div.fields", {}, labels.node, most.node)),
    card("Time", note("Optional. With no window, the sketch counts for ever."),
      el("div.fields", {}, times.map((each) => each.node))),
    card("Memory and error", plan.node, curl.node,
      el("div.inline", {}, el("button.primary", {}, "Create"), status.node)));
}

export function showCreate(view, created, signal) {
  const title = el("h1", {}, "New sketch");
  poll(async () => {
    if (view.querySelector("form")) return;
    try {
      fill(view, title, createForm(await kinds(), created));
      view.querySelector("input").focus();
    } catch (error) {
      fill(view, title, el("p.error", {}, error.message));
    }
  }, signal);
}
