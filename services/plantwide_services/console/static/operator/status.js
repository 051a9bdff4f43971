// The words and marks for modes, health and alarms, which the overview and an application's page share.

import { badge, el } from "../lib/dom.js";
import { age, capital, count } from "../lib/format.js";

export const isTesting = ({ mode, reason }) => mode === "control" && Boolean(reason?.includes("step test: "));

export function modeOf(state) {
  const { mode, requested_mode } = state;
  if (isTesting(state)) return el("span.mode", el("strong", "Step test"));
  const waiting = requested_mode !== mode && badge("warning", `${requested_mode} requested`);
  return el("span.mode", el("strong", capital(mode)), waiting);
}

export function healthOf({ age_s, stale, alarms }) {
  const alarmCount = alarms.filter((alarm) => alarm.severity === "alarm").length;
  const marks = [
    stale && badge("alarm", `Stale: no cycle for ${age(age_s)}`),
    alarmCount > 0 && badge("alarm", count(alarmCount, "alarm")),
    alarms.length > alarmCount && badge("warning", count(alarms.length - alarmCount, "warning")),
  ].filter(Boolean);
  if (marks.length) return marks;
  return age_s == null ? badge("note", "No cycle yet") : el("span.live", "Normal");
}

export const alarmOf = ({ severity, subject, message }) =>
  badge(severity, subject && !message.startsWith(`${subject} `) ? `${subject}: ${message}` : message);
