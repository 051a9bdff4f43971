// What an identify job found: its curves and its fit, and the step that registers the model.

import { get, getText, may, path, request } from "../lib/api.js";
import { attempt, badge, el, field, fill, panel, quiet, table, toast } from "../lib/dom.js";
import { amount, NONE, number } from "../lib/format.js";
import { chart, legend, line } from "../lib/plot.js";
import { drafts } from "./file.js";
import { downloads } from "./jobs.js";

const MOST_CHARTS = 12;
const GRADES = "A curve is graded A if its 95 % band is within 10 % of its size, B within 25 %, C within 50 %, else D.";

const fitOf = (agreement) => (agreement?.fit_percent == null ? NONE : `${agreement.fit_percent.toFixed(1)} %`);

function tables({ outputs, curves, time_unit }, unitOf) {
  const fits = Object.entries(outputs).map(([name, { method, training, validation }]) => [
    name,
    method,
    fitOf(training),
    fitOf(validation),
    amount((validation ?? training).rms_error, unitOf(name), 3),
  ]);
  const gains = Object.entries(curves).flatMap(([output, row]) =>
    Object.entries(row).map(([input, curve]) => [
      `${input} → ${output}`,
      `${number(curve.gain, 4)}${curve.ramp ? ` per ${time_unit}` : ""}`,
      number(curve.gain_margin, 2),
      amount(curve.delay, time_unit, 3),
      amount(curve.settling_time, time_unit, 3),
      ["C", "D"].includes(curve.grade) ? badge("warning", curve.grade) : curve.grade,
    ]),
  );
  return [
    table(["Output", "Method", "#Fit, training", "#Fit, validation", "#RMS error"], fits),
    table(["Curve", "#Gain", "#± (95 %)", "#Dead time", "#Settles in", "Grade"], gains),
    quiet(`Gains are in the output's unit for each unit of the input. ${GRADES}`),
  ];
}

function nextSteps(job, onRegistered) {
  const errors = el("div");
  const name = el("input", { required: true, pattern: "[A-Za-z0-9][A-Za-z0-9_.\\-]{0,63}" });
  const onsubmit = attempt(errors, async () => {
    const { version } = await request("POST", path`models/${name.value}/versions`, { json: { job: job.id } });
    toast(`Registered as version ${version} of ${name.value}.`);
    await onRegistered();
  });
  const start = attempt(errors, async () => {
    if (drafts.has(""))
      throw new Error("The page for a new application has text that is not stored. Store or clear it.");
    drafts.set("", {
      text: "",
      label: `From job ${job.id}`,
      edit: await getText(`jobs/${job.id}/files/application.yaml`),
    });
    location.hash = "#/new";
  });
  const buttons = [
    el("button.primary", { type: "submit" }, "Register"),
    el("button", { onclick: start }, "Start an application from it"),
  ];
  return [el("form.fields", { onsubmit }, field("Model name", name), buttons), errors];
}

export async function showIdentification(place, job, signal, onRegistered) {
  const hasFit = job.files.some((file) => file.name === "fit.json");
  const [summary, fit] = await Promise.all([
    get(`jobs/${job.id}/result`),
    hasFit && get(`jobs/${job.id}/files/fit.json`),
  ]);
  signal.throwIfAborted();
  const plots = Object.entries(fit ? fit.outputs : {})
    .slice(0, MOST_CHARTS)
    .map(([name, series]) => [name, series, chart(`Fit of ${name}`, signal)]);
  const figure = ([name, { unit }, plot]) => el("figure", el("figcaption", el("strong", name), unit), plot.node);
  const key = legend([
    ["measured", `Measured (${fit.of} data)`],
    ["model", "The model, running free"],
  ]);
  fill(
    place,
    panel(
      `The model of job ${job.id}`,
      summary.warnings.map((warning) => el("p.banner.warning", warning)),
      fit && [key, el("div.chart-grid", plots.map(figure))],
      tables(summary, (name) => fit.outputs?.[name].unit),
      may("engineer") && nextSteps(job, onRegistered),
      downloads(job),
    ),
  );
  for (const [, { measured, predicted, unit }, plot] of plots) {
    const traces = [
      line("measured", "Measured", fit.time, measured, unit),
      line("model", "Model", fit.time, predicted, unit),
    ];
    await plot.draw(traces, { timeUnit: summary.time_unit });
  }
}
