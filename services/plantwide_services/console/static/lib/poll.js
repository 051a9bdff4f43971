// Keeps a view up to date, and says so plainly when it cannot.

import { fill, problem, setText } from "./dom.js";

const SILENCE_MS = 5000;

export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

export function connected() {
  document.getElementById("connection").hidden = true;
  document.body.classList.remove("lost");
}

function lost(since, cause) {
  const banner = document.getElementById("connection");
  setText(banner, `No update since ${since.toLocaleTimeString()}: what you see is old. ${cause} Still trying.`);
  banner.hidden = false;
  document.body.classList.add("lost");
}

/** Runs `update` until the view is left. A failure, or a silence, marks the whole page as old. */
export async function poll(signal, update, everyMs = 1000) {
  let updatedAt = new Date();
  while (!signal.aborted) {
    const silence = setTimeout(() => signal.aborted || lost(updatedAt, "The server does not answer."), SILENCE_MS);
    try {
      await update();
      updatedAt = new Date();
      if (!signal.aborted) connected();
    } catch (error) {
      if (!signal.aborted) lost(updatedAt, error.message.replace(/\.?$/, "."));
    }
    clearTimeout(silence);
    await pause(everyMs);
  }
}

/**
 * For a part of a view that has requests of its own. The result runs `update` if `key()` has changed since it last
 * succeeded, never twice at once, and shows a failure in `place`.
 */
export function follower(place, key, update) {
  let done = null;
  let busy = false;
  return async function follow(fromCatchUp) {
    const wanted = JSON.stringify(key());
    if (busy || wanted === done) return;
    busy = true;
    try {
      await update();
      done = wanted;
      fill(place);
    } catch (error) {
      fill(place, problem(`This part is not up to date: ${error.message}`));
    } finally {
      busy = false;
    }
    if (done === wanted && fromCatchUp !== true) follow(true);
  };
}
