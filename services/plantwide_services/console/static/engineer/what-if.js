// Tries changes on a copy of the application, from the plant's present state, before they are applied.

import { get, may, path, request } from "../lib/api.js";
import { confirmChange } from "../lib/dialog.js";
import { attempt, el, field, fill, numberInput, panel, problem, quiet, select, table } from "../lib/dom.js";
import { amount } from "../lib/format.js";
import { chart, legend, line, rangeOf } from "../lib/plot.js";
import { changeRows, SETTINGS, settingsOf, warningsOf } from "../operator/tag-edit.js";
import { finished } from "./jobs.js";
import { askToDeploy } from "./versions.js";

const TUNING = {
  mv: { max_move: "Move limit", move_weight: "Move weight", cost: "Cost" },
  cv: { weight: "Weight", rank: "Rank", cost: "Cost" },
};
const MOST_CHARTS = 12;

/** One proposed change: a tag, one of its settings, and a value. */
function changeRow(live, start, onRemove) {
  const { variables } = live.state;
  const names = Object.keys(variables).filter((name) => variables[name].kind !== "dv");
  const tag = select(names, start.tag ?? names.find((name) => variables[name].kind === "cv"), () => offerKeys());
  const key = el("select", { onchange: () => offerValue() });
  const place = el("span");
  let input = null;

  function offerKeys(chosen) {
    const variable = variables[tag.value];
    const basic = settingsOf(variable).map((each) => [each, SETTINGS[each]]);
    const tuning = may("engineer") ? Object.entries(TUNING[variable.kind]) : [];
    fill(key, [...select([...basic, ["enabled", "On or off"], ...tuning], chosen).children]);
    key.value = chosen ?? basic[0][0];
    offerValue();
  }

  function offerValue() {
    const { unit, [key.value]: now } = variables[tag.value];
    const switches = [
      [true, "On"],
      [false, "Off"],
    ];
    input = key.value === "enabled" ? select(switches, now) : numberInput(now, { placeholder: "as in the file" });
    const hasUnit = unit && (key.value in SETTINGS || key.value === "max_move");
    fill(place, field(hasUnit ? `Value (${unit})` : "Value", input));
  }

  offerKeys(start.key);
  if (start.value != null) input.value = start.value;
  const value = () => (key.value === "enabled" ? input.value === "true" : input.value ? input.valueAsNumber : null);
  const node = el(
    "div.fields",
    field("Tag", tag),
    field("Setting", key),
    place,
    el("button", { onclick: onRemove }, "Remove"),
  );
  return { node, entry: () => [tag.value, key.value, value()] };
}

async function askToApply(live, changes, seen) {
  const rows = Object.entries(changes).flatMap(([name, change]) =>
    changeRows(seen[name], change).map((row) => [name, ...row]),
  );
  const waiting = new Map(Object.entries(changes));
  const warnings = await Promise.all([...waiting].map(([name, json]) => warningsOf(live, name, json)));
  confirmChange("Apply these changes to the plant?", {
    what: table(["Tag", "Setting", "#Now", "#From the next cycle"], rows),
    warnings: warnings.flat(),
    async act() {
      for (const [name, json] of waiting) {
        const done = Object.keys(changes).filter((each) => !waiting.has(each));
        await live.change("PATCH", path`/variables/${name}`, { json, revision: seen[name].revision }).catch((error) => {
          throw new Error(`${error.message}${done.length ? ` (${done.join(", ")} changed already)` : ""}`);
        });
        waiting.delete(name);
      }
      return "The changes are in force from the next cycle.";
    },
  });
}

/** The tags that the change affects most come first, each measured against its own travel. */
function byEffect({ unchanged, proposed }, changes) {
  const effect = (tag) => {
    const [a, b] = [unchanged.values[tag], proposed.values[tag]];
    const all = [...a, ...b].filter((value) => value != null);
    const travel = Math.max(...all) - Math.min(...all) + 1e-6 * (1 + Math.abs(all[0] ?? 0));
    return (
      (tag in changes) * 2 + Math.max(...b.map((value, i) => Math.abs((value ?? a[i]) - (a[i] ?? value)))) / travel
    );
  };
  const tags = Object.keys(proposed.values).filter((tag) => tag in unchanged.values);
  return tags
    .map((tag) => [tag, effect(tag)])
    .sort((a, b) => b[1] - a[1])
    .map(([tag]) => tag);
}

async function showResult(place, live, result, changes, signal) {
  const { time, time_unit, unchanged, proposed } = result;
  const tags = byEffect(result, changes).filter((tag) => live.state.variables[tag]?.kind !== "dv");
  const plots = tags.slice(0, MOST_CHARTS).map((tag) => [tag, chart(`What if, ${tag}`, signal)]);
  const figure = ([tag, plot]) => {
    const end = (future) => amount(future.values[tag].at(-1), live.structure.units[tag], 5);
    const words = el("span.quiet", `ends at ${end(proposed)}; unchanged, ${end(unchanged)}`);
    return el("figure", el("figcaption", el("strong", tag), words), plot.node);
  };
  fill(
    place,
    Object.entries({ unchanged, proposed }).map(([name, { failure, failed_cycles }]) => [
      failure && problem(`The ${name} run lost control: ${failure}`),
      failed_cycles > 0 && problem(`The ${name} run had ${failed_cycles} failed cycles.`),
    ]),
    result.notes.map((note) => el("p.banner.note", note)),
    legend([
      ["plan", "Proposed"],
      ["value", "Unchanged"],
      ["limit", "Limits, as proposed"],
    ]),
    el("div.chart-grid", plots.map(figure)),
    tags.length > MOST_CHARTS && quiet(`These are the ${MOST_CHARTS} of ${tags.length} tags that differ most.`),
  );
  for (const [tag, plot] of plots) {
    const { unit, kind } = live.state.variables[tag] ?? {};
    const paths = [...unchanged.values[tag], ...proposed.values[tag]];
    const limits = ["low", "high"].map((side) => proposed.limits[tag]?.[side]).filter((limit) => limit != null);
    const traces = [
      ...limits.map((limit) => line("limit", "Limit", [time[0], time.at(-1)], [limit, limit], unit)),
      line("value", "Unchanged", time, unchanged.values[tag], unit, kind === "mv"),
      line("plan", "Proposed", time, proposed.values[tag], unit, kind === "mv"),
    ];
    await plot.draw(traces, { timeUnit: time_unit, yRange: rangeOf(paths, limits) });
  }
}

export async function showWhatIf({ root, signal, query, live }) {
  if (!may("operator")) return root.append(quiet("A what-if needs the role of an operator or an engineer."));
  const [list, errors, progress, outcome] = [el("div"), el("div"), el("div"), el("div")];
  const rows = new Set();
  function add(start = {}) {
    const row = changeRow(live, start, () => rows.delete(row) && row.node.remove());
    rows.add(row);
    list.append(row.node);
  }
  const given = [...query].filter(([key]) => key in SETTINGS || key === "enabled");
  for (const [key, value] of given) add({ tag: query.get("tag"), key, value: value === "null" ? "" : value });
  if (!given.length && !query.has("version")) add({ tag: query.get("tag") });

  const stored = await get(`${live.route}/versions`);
  const choices = stored.map((each) => [each.version, `${each.version}${each.deployed ? " (deployed)" : ""}`]);
  const version = select(choices, query.get("version") ?? live.state.version);
  const cycles = numberInput(100, { min: 1, max: 2000, step: 1, required: true });
  let drawn = new AbortController();

  const onsubmit = attempt(errors, async () => {
    const changes = {};
    for (const [tag, key, value] of [...rows].map((row) => row.entry()))
      changes[tag] = { ...changes[tag], [key]: value };
    const other = Number(version.value) === live.state.version ? undefined : Number(version.value);
    const seen = live.state.variables;
    const json = { kind: "what-if", application: live.name, changes, version: other, cycles: cycles.valueAsNumber };
    drawn.abort();
    drawn = new AbortController();
    fill(outcome);
    const job = await finished((await request("POST", "jobs", { json })).id, progress, signal);
    const result = await get(`jobs/${job.id}/result`);
    const deploy = attempt(errors, () => askToDeploy(live, other));
    const apply = attempt(errors, () => askToApply(live, changes, seen));
    const next = other
      ? may("engineer") && el("button", { onclick: deploy }, `Deploy version ${other}…`)
      : rows.size > 0 && el("button", { onclick: apply }, "Apply to the plant…");
    const body = el("div");
    const caveat = el("span.quiet", "Disturbances stay as they are now, and there is no noise.");
    fill(outcome, panel("What would happen", el("div.tools", caveat, el("span.spacer"), next), body));
    await showResult(body, live, result, changes, AbortSignal.any([signal, drawn.signal]));
  });

  const buttons = [
    el("button", { onclick: () => add() }, "Add a change"),
    el("button.primary", { type: "submit" }, "Run"),
  ];
  const form = el(
    "form",
    { onsubmit },
    list,
    el("div.fields", field("Version", version), field("Cycles ahead", cycles), buttons),
  );
  const intro = quiet("This runs on a copy, from the plant's present state. Nothing is written to the plant.");
  root.append(panel("What if", intro, form, errors, progress), outcome);
}
