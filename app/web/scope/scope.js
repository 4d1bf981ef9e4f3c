// A scope, {where, span}, is the part of a sketch that a panel is about.

import { request, sketchPath } from "../server/api.js";
import { spelling } from "./calendar.js";
import { curlBox } from "../server/curl.js";
import { el } from "../dom.js";
import { parameters, same } from "./labels.js";
import { resolved } from "./span.js";

function pathWithin(name, question, where, times = {}) {
  const added = [...parameters("where", where), ...Object.entries(times).map((pair) => pair.join("="))].join("&");
  return sketchPath(name, question) + (added && `${question.includes("?") ? "&" : "?"}${added}`);
}

/**
 * Builds a panel that keeps to whatever `scope()` gives. `answered` hears each answer that is still
 * in scope, and `changed` each write. With labels, the panel also shows its question for curl.
 */
export function scoped(build, sketch, { scope, answered, changed, showsCurl = true }) {
  const curl = curlBox();
  const command = el("details", { hidden: true }, el("summary.note", {}, "curl"), curl.node);
  const span = () => sketch.spec.window && resolved(scope().span, sketch.spec.window);
  const path = (question, times) => pathWithin(sketch.name, question, scope().where, times);

  let wanted = new AbortController();
  const send = (method, target, body) => request(method, target, body, {}, wanted.signal);

  /** The server stops work for a caller that has gone, so the next scope's questions need not wait. */
  function abandon() {
    wanted.abort();
    wanted = new AbortController();
  }

  async function ask(question, body, times = span()?.parameters) {
    const [asked, method, target] = [scope(), body ? "POST" : "GET", path(question, times)];
    curl.show(method, target, { body });
    command.hidden = false;
    const answer = await send(method, target, body);
    // A series covers whole steps, which may be more than the other answers do.
    if (same(asked, scope()) && !question.startsWith("series")) answered?.(answer);
    return answer;
  }
  const askEarlier = (question) => send("GET", path(question, span().earlier));
  const askChange = (question) => send("GET", path(question, { ...span().parameters, against: spelling(span().against) }));

  const panel = build({ ...sketch, ask, askEarlier, askChange, scope, span }, changed);
  if (sketch.spec.labels && showsCurl) panel.node.append(command);
  return { ...panel, abandon };
}
