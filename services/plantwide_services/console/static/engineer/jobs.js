// Following a job to its end.

import { get, may, request } from "../lib/api.js";
import { attempt, el, fill, problem, saveAs, setText } from "../lib/dom.js";
import { pause } from "../lib/poll.js";

export const isActive = (job) => ["queued", "running"].includes(job.status);

/** Shows the job's progress in `place`, and returns it once it has succeeded. Throws if it ends otherwise. */
export async function finished(id, place, signal) {
  const [bar, words, errors] = [el("progress", { max: 1, "aria-label": "Progress" }), el("span"), el("div")];
  const cancel = el("button", { onclick: attempt(errors, () => request("POST", `jobs/${id}/cancel`)) }, "Cancel");
  const silence = el("div");
  fill(place, el("div.tools", bar, words, may("operator") && cancel), errors, silence);
  try {
    for (;;) {
      const job = await get(`jobs/${id}`).catch((error) => {
        if (error.status && error.status < 500) throw error;
        fill(silence, problem(`${error.message} The job goes on; still trying.`));
      });
      signal.throwIfAborted();
      if (job?.status === "succeeded") return job;
      if (job && !isActive(job)) throw new Error(`Job ${id}: ${job.error ?? job.status}`);
      if (job) {
        fill(silence);
        bar.value = job.progress;
        setText(words, `Job ${id} is ${job.status}`);
      }
      await pause(500);
    }
  } finally {
    if (!signal.aborted) fill(place);
  }
}

export function downloads(job) {
  const errors = el("div");
  const button = ({ name }) => {
    const route = `jobs/${job.id}/files/${encodeURIComponent(name)}`;
    const onclick = attempt(errors, async () => saveAs(name, await request("GET", route, { as: "blob" })));
    return el("button.small", { onclick }, name);
  };
  return [el("div.tools", el("span.quiet", "Download"), job.files.map(button)), errors];
}
