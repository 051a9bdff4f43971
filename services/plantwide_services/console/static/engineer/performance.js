// How well the models predict, and how much of the time the tags spend at their limits.

import { get } from "../lib/api.js";
import { attempt, badge, el, field, fill, panel, quiet, select, table } from "../lib/dom.js";
import { amount, count, NONE, percent } from "../lib/format.js";
import { sparkline } from "../lib/plot.js";

const SPANS = [100, 300, 1000, 10_000];
const ERRORS =
  "An error is the reading less its prediction of one cycle before, and the drift is their sum. " +
  "A CV is drifting when its errors lean one way: the model is off, or an unmeasured disturbance has moved.";

const share = (value) => (value ? percent(value) : NONE);

function errorRow([name, { prediction_error: error }], unit) {
  const path = [0, ...error.path];
  return [
    name,
    amount(error.rms, unit, 2),
    amount(error.drift, unit, 2),
    sparkline([...path.keys()], path, `Drift of ${name}`),
    error.drifting && badge("warning", "Drifting"),
  ];
}

function describe({ cycles, modes, failed_cycles, tag_cycles, tags }, live) {
  if (!cycles) return quiet("No cycle has run yet.");
  const { sample_time, time_unit, variables } = live.state;
  const span = (n) => `${count(n, "cycle")} (${amount(n * sample_time, time_unit, 3)})`;
  const figure = (label, value) => el("div", el("strong", value), el("small", label));
  const predicted = Object.entries(tags).filter(([, tag]) => tag.prediction_error);
  predicted.sort(([, a], [, b]) => b.prediction_error.drifting - a.prediction_error.drifting);
  const limited = Object.entries(tags).sort(([, a], [, b]) => b.at_low + b.at_high - a.at_low - a.at_high);
  const limitRow = ([name, tag]) => {
    const shares = [tag.at_low, tag.at_high, tag.beyond, tag.off, tag.bad].map(share);
    return [name, variables[name]?.kind.toUpperCase(), ...shares];
  };
  return [
    panel(
      `The last ${span(cycles)}`,
      el(
        "div.figures-row",
        ["control", "advisory", "standby"].map((mode) => figure(`in ${mode}`, percent(modes[mode] ?? 0))),
        figure("failed", count(failed_cycles, "cycle")),
      ),
    ),
    el(
      "div.columns",
      panel(
        `Prediction error and drift, over ${span(tag_cycles)}`,
        quiet(ERRORS),
        table(
          ["CV", "#RMS error", "#Drift", "Drift over time", ""],
          predicted.map((entry) => errorRow(entry, live.structure.units[entry[0]])),
        ),
      ),
      panel(
        `Time at limits, over ${span(tag_cycles)}`,
        table(["Tag", "Kind", "#At low", "#At high", "#Past a limit", "#Off", "#Bad"], limited.map(limitRow)),
      ),
    ),
  ];
}

export async function showPerformance({ root, live }) {
  const [errors, body, asOf] = [el("div"), el("div.performance"), el("span.quiet")];
  const load = attempt(errors, async () => {
    fill(body, describe(await get(`${live.route}/statistics`, { cycles: span.value }), live));
    fill(asOf, `As of ${new Date().toLocaleTimeString()}`);
  });
  const spans = SPANS.map((n) => [n, `The last ${count(n, "cycle")}`]);
  const span = select(spans, 1000, load);
  root.append(
    el("div.tools.inline", field("Over", span), el("button", { onclick: load }, "Refresh"), asOf),
    errors,
    body,
  );
  await load();
}
