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

/** Wraps a task that may be costly, to skip calls so that it runs about a tenth of the time. */
export function paced(task) {
  let due = 0;
  return async () => {
    const start = performance.now();
    if (start < due) return;
    await task();
    const end = performance.now();
    due = end + Math.min(REST * (end - start), LONGEST_REST_MS);
  };
}
