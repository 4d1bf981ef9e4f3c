// The curl command that does what the page does.

import { token } from "./api.js";
import { el, setText } from "../dom.js";

const quoted = (text) => `'${text.replaceAll("'", `'\\''`)}'`;

/** ASCII alone, so that nothing in a key can act on the terminal that it is pasted into. */
const asciiJson = (json) =>
  json.replace(/[\t\r]/g, " ").replace(/[^ -~\n]/g, (unit) =>
    `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`);

/** Give a `body`, the text of valid `json`, or the name of a `file` of lines. */
function command(method, path, { body, json = body && JSON.stringify(body), file }) {
  return [
    `curl -X ${method} ${quoted(new URL(path, document.baseURI).href)}`,
    token.get() && '-H "Authorization: Bearer $SKETCHD_TOKEN"',
    json && `-d ${quoted(asciiJson(json))}`,
    file && `-H 'Content-Type: text/plain' --data-binary ${quoted(`@${file}`)}`,
  ].filter(Boolean).join(" \\\n  ");
}

export function curlBox() {
  const text = el("pre");
  const copy = el("button", { type: "button", onclick: copyText }, "Copy");
  async function copyText() {
    try {
      await navigator.clipboard.writeText(text.textContent);
      setText(copy, "Copied");
    } catch {
      // Plain HTTP has no clipboard, except on loopback.
      getSelection().selectAllChildren(text);
      setText(copy, "Selected");
    }
  }
  return {
    node: el("div.curl", {}, text, copy),
    show(method, path, content) {
      const line = command(method, path, content);
      if (line === text.textContent) return;
      setText(text, line);
      setText(copy, "Copy");
    },
  };
}
