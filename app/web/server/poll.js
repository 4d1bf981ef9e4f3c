import { connection } from "./api.js";

const INTERVAL_MS = 2000;

/**
 * Runs `task` now and again after each pause, until `signal` aborts. Runs never overlap, and none
 * starts while the tab is hidden. Returns a function that asks for a run at once.
 */
export function poll(task, signal) {
  let timer;
  let running = false;
  let wanted = false;
  async function run() {
    clearTimeout(timer);
    wanted = running;
    if (running || signal.aborted || document.hidden) return;
    running = true;
    try {
      await task();
    } finally {
      running = false;
      timer = setTimeout(run, wanted ? 0 : INTERVAL_MS);
    }
  }
  document.addEventListener("visibilitychange", run, { signal });
  queueMicrotask(run);
  return run;
}

const REST = 9;
const LONGEST_REST_MS = 60_000;

let outages = 0;
connection.addEventListener("down", () => outages++);

/**
 * Wraps a task that may be costly, to skip calls so that it runs about a tenth of the time. Its cost
 * is the lesser of its last two runs, since one slow run may be the network's fault. A run that met
 * an outage costs nothing, so figures catch up as soon as the server is back.
 */
export function paced(task) {
  let [due, before] = [0, 0];
  return async () => {
    const [start, known] = [performance.now(), outages];
    if (start < due) return;
    await task();
    const took = outages === known ? performance.now() - start : 0;
    due = performance.now() + Math.min(REST * Math.min(took, before), LONGEST_REST_MS);
    before = took;
  };
}
