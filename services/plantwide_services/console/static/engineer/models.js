// From data to a registered model: upload, identify, look at the fit, register.

import { get, getText, may, path, request } from "../lib/api.js";
import { attempt, badge, el, field, fill, panel, quiet, saveAs, select, table, toast } from "../lib/dom.js";
import { moment } from "../lib/format.js";
import { showIdentification } from "./identification.js";
import { finished } from "./jobs.js";

const METHODS = ["auto", "low-order", "fir", "arx", "subspace"];

const names = (input) =>
  input.value
    .split(",")
    .map((name) => name.trim())
    .filter(Boolean);

async function identifyForm(onSubmitted) {
  const errors = el("div");
  const [data, validation, method] = [el("select", { required: true }), el("select"), select(METHODS)];
  const [inputs, outputs] = [0, 1].map(() => el("input", { required: true, placeholder: "names, with commas" }));

  async function offer(chosen) {
    const [uploads, applications] = await Promise.all([get("uploads"), get("applications")]);
    const sources = [
      ...uploads.map(({ id, name }) => [JSON.stringify({ upload: id }), `${name} (upload ${id})`]),
      ...applications.map(({ name }) => [JSON.stringify({ history: name }), `The history of ${name}`]),
    ];
    const [first, second] = [chosen ?? data.value, validation.value];
    fill(data, [...select(sources).children]);
    fill(validation, [...select([["", "None"], ...sources]).children]);
    data.value = first || (sources[0]?.[0] ?? "");
    validation.value = second;
  }

  const file = el("input", { type: "file" });
  file.onchange = attempt(errors, async () => {
    const [body] = file.files;
    if (!body) return;
    toast(`Uploading ${body.name}…`);
    const { id } = await request("POST", "uploads", { query: { name: body.name }, body });
    await offer(JSON.stringify({ upload: id }));
    toast(`${body.name} is uploaded.`);
  });
  const onsubmit = attempt(errors, async () => {
    const json = {
      kind: "identify",
      data: [JSON.parse(data.value)],
      validation: validation.value ? JSON.parse(validation.value) : undefined,
      settings: { inputs: names(inputs), outputs: names(outputs), method: method.value },
    };
    onSubmitted(await request("POST", "jobs", { json }));
  });
  await offer();
  const form = el(
    "form.stack",
    { onsubmit },
    field("Upload a data file", file),
    field("Data", data),
    field("Validation data", validation),
    field("Inputs", inputs),
    field("Outputs", outputs),
    field("Method", method),
    el("button.primary", { type: "submit" }, "Identify"),
  );
  return panel("Identify a model", form, errors);
}

export async function showModels({ root, signal, query }) {
  const [errors, progress, outcome, jobs, models] = Array.from({ length: 5 }, () => el("div"));
  let opened = new AbortController();

  function jobRow({ id, status, created_at, request: { settings } }) {
    const open = el("button.small", { "aria-label": `Open job ${id}`, onclick: () => openJob(id) }, "Open");
    const what = [settings.outputs.join(", "), el("small", moment(created_at))];
    return [id, what, status === "failed" ? badge("alarm", status) : status, open];
  }

  function modelRow({ name, version, created_at, created_by }) {
    const onclick = attempt(errors, async () =>
      saveAs(`${name}.yaml`, await getText(path`models/${name}/versions/${version}`)),
    );
    return [name, version, moment(created_at), created_by, el("button.small", { onclick }, "Download")];
  }

  async function refresh() {
    const [recent, registered] = await Promise.all([get("jobs"), get("models")]);
    const rows = recent
      .filter((job) => job.kind === "identify")
      .slice(0, 10)
      .map(jobRow);
    fill(jobs, rows.length ? table(["Job", "Outputs", "Status", ""], rows) : quiet("None yet."));
    const headings = ["Model", "#Version", "Registered", "By", ""];
    fill(models, registered.length ? table(headings, registered.map(modelRow)) : quiet("None yet."));
  }

  function openJob(id) {
    opened.abort();
    opened = new AbortController();
    const until = AbortSignal.any([signal, opened.signal]);
    history.replaceState(null, "", `#/models?job=${id}`);
    fill(outcome);
    return attempt(errors, async () => {
      const job = await finished(id, progress, until).finally(() => until.aborted || refresh());
      await showIdentification(outcome, job, until, refresh);
    })();
  }

  const form = may("engineer") && (await identifyForm((job) => openJob(job.id)));
  root.append(
    el("div.title", el("h1", "Data and models")),
    el(
      "div.columns.narrow-first",
      el("div", form, panel("Recent identifications", jobs)),
      el("div", errors, progress, outcome, panel("Registered models", models)),
    ),
  );
  await refresh();
  if (/^\d+$/.test(query.get("job"))) await openJob(query.get("job"));
}
