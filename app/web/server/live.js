import { Problem } from "./api.js";
import { el, fill } from "../dom.js";

/** Blanks the regions under `root` until their next answer, since the question has changed. */
export function outdate(root) {
  for (const node of root.querySelectorAll(".live")) node.dispatchEvent(new Event("outdated"));
}

function redraw(node, fresh) {
  const focused = node.contains(document.activeElement) && document.activeElement.value;
  fill(node, fresh);
  if (!focused) return;
  [...node.querySelectorAll("button")].find(({ value }) => value === focused)
    ?.focus({ preventScroll: true });
}

/**
 * A region that shows `draw(await load())` at each refresh. After a failure the last answer stays,
 * dimmed. `load` may give null for nothing to show.
 */
export function live(load, draw) {
  const node = el("div.live");
  let latest = 0;
  node.addEventListener("outdated", () => {
    latest++;
    node.classList.add("outdated");
  });
  async function refresh() {
    const request = ++latest;
    try {
      const answer = await load();
      if (request !== latest) return;
      const fresh = el("div", {}, answer && draw(answer));
      node.classList.remove("stale", "outdated");
      if (!fresh.isEqualNode(node.firstChild)) redraw(node, fresh);
    } catch (error) {
      if (!(error instanceof Problem)) throw error;
      if (request !== latest) return;
      const lost = error.code === "unreachable" && node.textContent !== ""
        && !node.classList.contains("outdated");
      node.classList.remove("outdated");
      node.classList.toggle("stale", lost);
      if (!lost) fill(node, el("p.error", {}, error.message));
    }
  }
  return { node, refresh };
}
