// Who changed what, the newest first.

import { get } from "../lib/api.js";
import { attempt, el, fill, table } from "../lib/dom.js";
import { amount, moment, NONE } from "../lib/format.js";

const PAGE = 100;
const IN_TAG_UNITS = ["setpoint", "low", "high", "value", "max_move", "rest", "external_target", "back_off"];

function words(value, unit, key) {
  if (value == null) return NONE;
  if (typeof value === "number") return amount(value, IN_TAG_UNITS.includes(key) ? unit : "", 12);
  if (key === "digest") return value.slice(0, 12);
  if (typeof value !== "object") return String(value);
  if (Array.isArray(value)) return JSON.stringify(value);
  const parts = Object.entries(value).map(([name, each]) => [name, words(each, unit, name)]);
  return parts.flatMap(([name, text]) => (text ? [`${name}: ${text}`] : [])).join(", ");
}

export async function showAudit({ root, live }) {
  const [errors, body] = [el("div"), el("div")];
  const entries = [];
  const row = ({ at, actor, action, subject, before, after }) => {
    const unit = live.structure.units[subject];
    return [moment(at), actor, action, subject, words(before, unit), words(after, unit)];
  };
  const load = attempt(errors, async () => {
    const page = await get(`${live.route}/audit`, {
      limit: PAGE,
      ...(entries.length && { before: entries.at(-1).id }),
    });
    entries.push(...page);
    older.hidden = page.length < PAGE;
    fill(body, table(["When", "Who", "What", "Subject", "Before", "After"], entries.map(row)));
  });
  const older = el("button", { onclick: load, hidden: true }, "Older entries");
  root.append(el("section.panel.audit", body, errors, older));
  await load();
}
