// A scope, {where, last}, is the part of a sketch that a panel is about.

import { request, sketchPath } from "../server/api.js";
import { curlBox } from "../server/curl.js";
import { el } from "../dom.js";
import { parameters, same } from "./labels.js";

function pathWithin(name, question, { where, last }) {
  const added = [...parameters("where", where), ...(last ? [`last=${last}`] : [])].join("&");
  return sketchPath(name, question) + (added && `${question.includes("?") ? "&" : "?"}${added}`);
}

/**
 * Builds a panel that keeps to whatever `scope()` gives. `answered` hears each answer that is still
 * in scope, and `changed` each write. With labels, the panel also shows its question for curl.
 */
export function scoped(build, sketch, { scope, answered, changed, showsCurl = true }) {
  const curl = curlBox();
  const command = el("details", { hidden: true }, el("summary.note", {}, "curl"), curl.node);
  async function ask(question, body) {
    const asked = scope();
    const [method, path] = [body ? "POST" : "GET", pathWithin(sketch.name, question, asked)];
    curl.show(method, path, { body });
    command.hidden = false;
    const answer = await request(method, path, body);
    if (same(asked, scope())) answered?.(answer);
    return answer;
  }
  const panel = build({ ...sketch, ask, scope }, changed);
  if (sketch.spec.labels && showsCurl) panel.node.append(command);
  return panel;
}
