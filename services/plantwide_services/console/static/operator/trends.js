// Trends that run from the past, through now, into the plan.

import { get } from "../lib/api.js";
import { el, fill, quiet, select, setText } from "../lib/dom.js";
import { amount, reading } from "../lib/format.js";
import { chart, legend, line, rangeOf } from "../lib/plot.js";
import { follower } from "../lib/poll.js";

export const MOST_TRENDS = 6;
const SPANS = [60, 240, 1000, 3000]; // cycles
const LINES = ["low", "high", "setpoint", "target", "command", "read_back"];
const LEGEND = [
  ["value", "Value"],
  ["command", "Command"],
  ["plan", "Plan"],
  ["target", "Target"],
  ["setpoint", "Setpoint"],
  ["limit", "Limits"],
];

/** The rows of the last `span` cycles. After the first request only new rows are fetched. */
function history(live) {
  let kept = { key: null };
  return async (tags, span) => {
    const key = JSON.stringify([tags, span]);
    const oldest = live.state.cycle - span;
    if (kept.key !== key || kept.rows.at(-1)?.cycle > live.state.cycle + span) kept = { key, rows: [] };
    const after = Math.max(kept.rows.at(-1)?.cycle ?? -1, oldest - 1);
    let page = { next: true, cycle: [after] };
    while (page.next) {
      page = await get(`${live.route}/history`, { tags: tags.join(","), lines: LINES, after: page.cycle.at(-1) });
      const { time, values, lines, unit_changes, cycle: cycles } = page;
      const at = (tag, i) => ({
        unitChange: unit_changes.find((change) => change.tag === tag && change.cycle === cycles[i]),
        value: values[tag][i],
        ...Object.fromEntries(LINES.map((key) => [key, lines[tag][key][i]])),
      });
      kept.rows.push(...page.cycle.map((cycle, i) => ({ cycle, time: time[i], tags: tags.map((tag) => at(tag, i)) })));
    }
    kept.rows = kept.rows.filter((row) => row.cycle >= oldest);
    return kept.rows;
  };
}

/** A large plan is recorded at only some of its steps. */
const isThinned = (steps) => steps.at(-1) > steps[1] * (steps.length - 1);

/** An MV's plan is its writer's, and a CV's is that of the last controller to act on it. */
function planOf(live, record, name, before) {
  const owners = Object.entries(live.structure.controllers)
    .filter(([, { mvs, cvs, level }]) => level >= 0 && (mvs.includes(name) || cvs.includes(name)))
    .sort(([, a], [, b]) => Boolean(a.stands_in_for) - Boolean(b.stands_in_for) || b.level - a.level)
    .map(([controller]) => record.controllers[controller] ?? {});
  for (const { plan, status } of owners) {
    const y = plan?.mvs?.[name] ?? plan?.cvs?.[name];
    if (y)
      return {
        x: plan.steps.map((step) => record.time + step * live.state.sample_time),
        y,
        thinned: isThinned(plan.steps),
      };
    if (status === "waiting") return before; // a slower controller, between two of its cycles
  }
  return null;
}

/** An MV that follows has its command as its value. For one that has not, the trend shows the read-back beside it. */
const isUnmet = ({ command, value }) => command != null && command !== value;

const markOf = ({ time, before, after }) => ({ x: time, text: `${before || "no unit"} → ${after || "no unit"}` });

/** A line for each stretch of one unit, so that none joins values of two units. */
function valueLines(x, y, past, { unit, kind }) {
  const starts = [0, ...past.flatMap((row, i) => (i > 0 && row.unitChange ? [i] : []))];
  return starts.map((start, n) => {
    const end = starts[n + 1];
    const itsUnit = past[end]?.unitChange.before ?? unit;
    return line("value", "Value", x.slice(start, end), y.slice(start, end), itsUnit, kind === "mv");
  });
}

function trend(live, name, viewSignal) {
  const gone = new AbortController();
  const onPick = (time) => {
    const cycle = self.rows.findLast((row) => row.time <= time)?.cycle ?? live.state.cycle;
    location.hash = live.link("why", { cycle });
  };
  const plot = chart(`Trend of ${name}`, AbortSignal.any([viewSignal, gone.signal]), onPick);
  const [value, why] = [el("span.live"), el("span.why")];
  const node = el("figure", el("figcaption", el("strong", name), value, why), plot.node);
  const self = { node, plan: null, rows: [], remove: () => gone.abort() };

  self.draw = (x, past, xRange, now, reason) => {
    const tag = live.state.variables[name];
    const { unit, kind } = tag;
    const commands = past.some(isUnmet) ? past.map((row) => row.command) : [];
    const marks = past.flatMap(({ unitChange }) => (unitChange ? [markOf(unitChange)] : []));
    const y = past.map((row) => (commands.length ? (row.read_back ?? row.value) : row.value));
    /** As it was in each cycle, and from now on as it is. */
    const level = (style, label, key) => {
      const levels = [...past.map((row) => row[key]), tag[key], tag[key]];
      const trace = line(style, label, [...x, now, xRange[1]], levels, unit, true);
      return levels.some((at) => at != null) && { ...trace, hoverinfo: "skip", hovertemplate: null };
    };
    const traces = [
      level("limit", "Low limit", "low"),
      level("limit", "High limit", "high"),
      level("setpoint", "Setpoint", "setpoint"),
      level("target", "Target", "target"),
      ...valueLines(x, y, past, tag),
      commands.length > 0 && line("command", "Command", x, commands, unit, true),
      self.plan && line("plan", "Plan", self.plan.x, self.plan.y, unit, kind === "mv" && !self.plan.thinned),
    ];
    setText(value, `${reading(tag.value, tag)} ${unit}`);
    setText(why, reason ? reason.reasons[0] : tag.description);
    why.title = reason ? [reason.action, ...reason.reasons].join(" ") : tag.description;
    const planned = self.plan?.y.filter((_, i) => self.plan.x[i] <= xRange[1]) ?? [];
    const limits = [tag.low, tag.high].filter((limit) => limit != null);
    const yRange = rangeOf([...y, ...commands, ...planned, tag.target, tag.setpoint], limits);
    return plot.draw(traces.filter(Boolean), { timeUnit: live.state.time_unit, xRange, yRange, now, marks });
  };
  return self;
}

export function trends(live, chosen, signal) {
  const [errors, list] = [el("div"), el("div.figures")];
  const spans = SPANS.map((n) => [n, `Last ${amount(n * live.state.sample_time, live.state.time_unit, 3)}`]);
  const span = select(spans, sessionStorage.getItem("plantwide-span") ?? SPANS[1], () => {
    sessionStorage.setItem("plantwide-span", span.value);
    update();
  });
  span.setAttribute("aria-label", "Span of the trends");
  const rowsOf = history(live);
  let shown = new Map();
  let arranged = null;

  function arrange(tags) {
    if (arranged === tags.join()) return;
    arranged = tags.join();
    for (const [name, each] of shown) if (!tags.includes(name)) each.remove();
    shown = new Map(tags.map((name) => [name, shown.get(name) ?? trend(live, name, signal)]));
    fill(
      list,
      [...shown.values()].map((each) => each.node),
    );
  }

  async function draw() {
    const { cycle, sample_time } = live.state;
    const tags = cycle == null ? [] : chosen.list();
    arrange(tags);
    if (!tags.length)
      return fill(list, quiet(cycle == null ? "No cycle has run yet." : "Tick a tag to see its trend."));
    const [rows, record, explanation] = await Promise.all([
      rowsOf(tags, Number(span.value)),
      get(`${live.route}/cycles/${cycle}`),
      get(`${live.route}/cycles/${cycle}/explanation`),
    ]);
    const past = rows.filter((row) => row.cycle <= cycle);
    const [now, x] = [record.time, past.map((row) => row.time)];
    const start = Math.min(x[0] ?? now, now - sample_time);
    for (const [name, each] of shown) each.plan = planOf(live, record, name, each.plan);
    const end = Math.max(now + (now - start) / 8, ...[...shown.values()].map((each) => each.plan?.x.at(-1) ?? now));
    const xRange = [start, Math.min(end, now + span.value * sample_time)];
    for (const [i, name] of tags.entries()) {
      const reason = explanation.mvs.find((mv) => mv.tag === name);
      const own = past.map((row) => row.tags[i]);
      shown.get(name).rows = past;
      await shown.get(name).draw(x, own, xRange, now, reason);
    }
  }

  const key = () => [
    live.state.cycle,
    span.value,
    chosen.list().map((tag) => [tag, live.state.variables[tag].revision]),
  ];
  const update = follower(errors, key, draw);
  const tools = el("div.tools", legend(LEGEND), el("span.spacer"), span);
  return { node: el("section.panel.trends", { "aria-label": "Trends" }, tools, errors, list), update };
}
