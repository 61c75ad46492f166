// Keeping a page up to date, and saying so whenever it is not.

import { fill } from "./dom.js";
import { button } from "./forms.js";
import { failure, notice } from "./widgets.js";

export const REFRESH_MS = 2000;
const PATIENCE_MS = 30_000;
// Retrying does not help with these, since they need the user to act.
const LASTING = [401, 403, 404];

const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** Call `step` with a signal for its requests, until it gives true or the page is left.
    `trouble` shows a failure until a step succeeds again, and `onLost` hears of each. */
export async function watch(signal, trouble, step, { everyMs = REFRESH_MS, onLost } = {}) {
  await pause(everyMs);
  while (!signal.aborted) {
    try {
      if (document.hidden && everyMs) await shownAgain(signal);
      const done = await step(AbortSignal.any([signal, AbortSignal.timeout(PATIENCE_MS)]));
      fill(trouble);
      if (done) return;
      if (everyMs) await pause(everyMs);
    } catch (problem) {
      if (signal.aborted) return;
      onLost?.();
      await (LASTING.includes(problem.status) ? askUser(trouble, problem) : reconnect(trouble, problem));
    }
  }
}

function shownAgain(signal) {
  return new Promise((shown) => document.addEventListener("visibilitychange", shown, { once: true, signal }));
}

function askUser(trouble, problem) {
  const label = problem.status === 401 ? "Enter a key" : "Try again";
  return new Promise((again) => fill(trouble, failure(problem, " ", button("button", label, again))));
}

function reconnect(trouble, problem) {
  fill(trouble, notice("warning", "Reconnecting", problem.message, " What is shown may be out of date."));
  return pause(REFRESH_MS);
}
