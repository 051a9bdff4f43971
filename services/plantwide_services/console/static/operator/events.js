// Alarms and changes, the newest first, and the acknowledgement of alarms.

import { get, may, path } from "../lib/api.js";
import { attempt, badge, el, quiet, redraw, table } from "../lib/dom.js";
import { capital, moment, NONE } from "../lib/format.js";
import { follower } from "../lib/poll.js";

const PAGE = 100;
const HEADINGS = ["When", "#Cycle", "Event", "Subject", "What happened", "Who"];
const TYPES = { clear: "Cleared", acknowledge: "Acknowledged", deploy: "Deployment", variable: "Change" };

function typeOf({ type, alarm }) {
  if (type !== "raise") return TYPES[type] ?? capital(type);
  const words = capital(alarm.severity);
  return alarm.cleared_at ? `${words}, over` : badge(alarm.severity, words);
}

export function showEvents({ root, live }) {
  const [errors, refusals, body] = [el("div"), el("div"), el("div")];
  const unacknowledged = el("input", { type: "checkbox", onchange: () => turnTo([]) });
  const newer = el("button", { hidden: true, onclick: () => turnTo(starts.slice(0, -1)) }, "Newer events");
  const older = el("button", { hidden: true, onclick: () => turnTo([...starts, nextStart]) }, "Older events");
  let starts = []; // where each page after the first begins, down to the one that is shown
  let nextStart = null;

  function turnTo(wanted) {
    starts = wanted;
    update();
  }

  function whoOf({ type, subject, actor, alarm }) {
    if (type !== "raise") return actor;
    if (alarm.acknowledged_by)
      return [`Acknowledged by ${alarm.acknowledged_by}`, el("small", moment(alarm.acknowledged_at))];
    if (!may("operator")) return "Not acknowledged";
    const onclick = attempt(refusals, () => live.change("PUT", path`/alarms/${alarm.id}/acknowledgement`));
    return el("button.small", { onclick, "data-key": alarm.id, "aria-label": `Acknowledge ${subject}` }, "Acknowledge");
  }

  const row = (event) => [
    moment(event.at),
    event.cycle ?? NONE,
    typeOf(event),
    event.subject,
    event.message,
    whoOf(event),
  ];

  async function load() {
    const start = starts.length > 0 && { before: starts.at(-1) };
    const page = await get(`${live.route}/events`, { limit: PAGE, unacknowledged: unacknowledged.checked, ...start });
    nextStart = page.next && new URL(page.next, location).searchParams.get("before");
    [newer.hidden, older.hidden] = [!starts.length, !nextStart];
    redraw(body, [page.events, page.complete], () => [
      !page.complete && el("p.banner.warning", "The historian is behind, so the latest alarms may be missing."),
      page.events.length ? table(HEADINGS, page.events.map(row)) : quiet("There are no such events."),
    ]);
  }

  // An event needs no cycle, so the list is read again after every poll.
  const update = follower(errors, () => [live.updates, starts, unacknowledged.checked], load);
  const tools = el("div.tools", el("label", unacknowledged, " Unacknowledged alarms"), el("span.spacer"), newer, older);
  root.append(el("section.panel.audit.events", { "aria-label": "Events" }, tools, errors, refusals, body));
  live.follow(() => update());
}
