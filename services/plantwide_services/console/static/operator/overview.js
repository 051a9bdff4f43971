// Every application on one page.

import { get, may, path } from "../lib/api.js";
import { el, quiet, redraw, table } from "../lib/dom.js";
import { age, count, NONE, percent } from "../lib/format.js";
import { poll } from "../lib/poll.js";
import { alarmOf, healthOf, modeOf } from "./status.js";

const STATISTICS_EVERY_MS = 15_000;
const MOST_ALARMS = 3;
const HEADINGS = ["Application", "Mode", "Health", "Alarms", "#Time in control", "#Last cycle", "#Version", "Link"];

function row({ summary, health, statistics }) {
  const more = health.alarms.length - MOST_ALARMS;
  return [
    el("a", { href: path`#/applications/${summary.name}`, "data-key": summary.name }, summary.name),
    modeOf(summary),
    healthOf(health),
    el("div.stack", health.alarms.slice(0, MOST_ALARMS).map(alarmOf), more > 0 && el("small", `and ${more} more`)),
    statistics?.cycles
      ? [
          el("span.live", percent(statistics.modes.control ?? 0)),
          el("small", `of ${count(statistics.cycles, "cycle")}`),
        ]
      : NONE,
    health.age_s == null ? NONE : [el("span.live", `${age(health.age_s)} ago`), el("small", `cycle ${summary.cycle}`)],
    summary.version,
    summary.link,
  ];
}

export function showOverview({ root, signal }) {
  const list = el("section.panel.overview");
  const add = may("engineer") && el("a.button", { href: "#/new" }, "New application");
  root.append(el("div.title", el("h1", "Applications"), el("span.spacer"), add), list);
  const statistics = new Map();

  /** Control does not wait for the database, and neither does this page. */
  function statisticsOf(name) {
    const entry = statistics.get(name) ?? { at: 0, value: null };
    statistics.set(name, entry);
    if (Date.now() - entry.at > STATISTICS_EVERY_MS) {
      entry.at = Date.now();
      get(path`applications/${name}/statistics`, { tags: false, cycles: 10_000 })
        .catch(() => null)
        .then((value) => Object.assign(entry, { value }));
    }
    return entry.value;
  }

  poll(signal, async () => {
    const rows = await Promise.all(
      (await get("applications")).map(async (summary) => {
        const health = await get(path`applications/${summary.name}/health`);
        return { summary, health, statistics: statisticsOf(summary.name) };
      }),
    );
    redraw(list, rows, () => (rows.length ? table(HEADINGS, rows.map(row)) : quiet("There are no applications yet.")));
  });
}
