// Every write that the page makes. One intended write has one idempotency key.

import { Problem, request } from "./api.js";

/** Writes that were sent and may have been done, by what they mean. */
const unsettled = new Map();

const random = () => crypto.getRandomValues(new Uint32Array(4)).join("-");

/** Blank lines and indents do not make another write of a text. */
const meaningOf = (body) => (typeof body === "string" ? body.replace(/\s*\n\s*/g, "\n").trim() : body);

/**
 * Gives a function that writes, as `request` does. Until the server has confirmed a write, the same
 * write is sent as it first was and with the same key, so it is done once. If it may or may not
 * have been done, the problem has the code "unknown_outcome".
 *
 * Writers with the same `subject`, such as a sketch's `created_at`, know of each other's writes.
 */
export function writer(subject = random()) {
  return async (method, path, body, headers) => {
    const meaning = JSON.stringify([subject, method, path, meaningOf(body)]);
    const earlier = unsettled.get(meaning);
    const sent = earlier ?? { key: random(), body };
    unsettled.set(meaning, sent);
    try {
      const reply = await request(method, path, sent.body, { ...headers, "Idempotency-Key": sent.key });
      if (method !== "DELETE" && !(reply && ("applied" in reply || "created_at" in reply))) {
        throw new Problem("unreachable", "The reply is not the server's.");
      }
      unsettled.delete(meaning);
      return reply;
    } catch (error) {
      if (error.code === "unreachable" || error.status >= 500) throw unknownOutcome(error.message);
      if (!earlier) unsettled.delete(meaning);
      // A refused token does not show whether an earlier try was counted.
      throw earlier && [401, 403].includes(error.status) ? unknownOutcome(error.message) : error;
    }
  };
}

const unknownOutcome = (cause) => new Problem("unknown_outcome",
  `${cause.replace(/\.?$/, ".")} The outcome is unknown. Try again unchanged: nothing will be done twice.`);

/** A handler that ignores a double click's second half, and any call while it is still running. */
export function singly(handler) {
  let isRunning = false;
  return async (event) => {
    event.preventDefault();
    if (isRunning || event.detail > 1) return;
    isRunning = true;
    try {
      await handler();
    } finally {
      isRunning = false;
    }
  };
}
