// The matrix of a controller's step responses.

import { path, request } from "../lib/api.js";
import { attempt, el, field, fill, quiet, select } from "../lib/dom.js";
import { amount, number } from "../lib/format.js";
import { sparkline } from "../lib/plot.js";

const [MOST_ROWS, MOST_COLUMNS] = [15, 12];

function matrix({ time, inputs, responses, unstable, model }, live, outputWords, inputWords) {
  const unitOf = (tag) => live.structure.units[tag] ?? "";
  const has = (words) => (tag) => tag.toLowerCase().includes(words.trim().toLowerCase());
  const matching = inputs.filter(has(inputWords));
  const allRows = Object.keys(responses).filter(
    (cv) => has(outputWords)(cv) && (!inputWords || matching.some((input) => input in responses[cv])),
  );
  const rows = allRows.slice(0, MOST_ROWS);
  const allColumns = matching.filter((input) => rows.some((cv) => input in responses[cv]));
  const columns = allColumns.slice(0, MOST_COLUMNS);
  const heading = (tag, scope) => el("th", { scope }, tag, el("small", unitOf(tag)));

  function cell(cv, input) {
    const curve = responses[cv][input];
    if (!curve) return el("td.flat", "no response");
    const unit = unitOf(cv) || unitOf(input) ? `${unitOf(cv) || "1"} per ${unitOf(input) || "unit"}` : "";
    const figure = curve.gain == null ? `reaches ${number(curve.values.at(-1), 3)}` : `gain ${number(curve.gain, 3)}`;
    return el(
      "td",
      sparkline(time, curve.values, `${input} to ${cv}`),
      el("div", figure),
      el("small", unit),
      curve.multiplier !== 1 && el("div", el("small", `with a multiplier of ${number(curve.multiplier, 3)}`)),
    );
  }

  const span = amount(time.at(-1), live.state.time_unit, 3);
  const head = el(
    "tr",
    el("td"),
    columns.map((input) => heading(input, "col")),
  );
  const body = rows.map((cv) =>
    el(
      "tr",
      heading(cv, "row"),
      columns.map((input) => cell(cv, input)),
    ),
  );
  const cut = rows.length < allRows.length || columns.length < allColumns.length;
  return [
    quiet(
      `The model ${model}, for ${span} after a step of one unit. Each curve has its own scale.`,
      unstable && " The model is unstable, so its responses do not settle.",
    ),
    cut &&
      el(
        "p.banner.note",
        `Showing ${rows.length} of ${allRows.length} CVs, and ${columns.length} of the ${allColumns.length} inputs that move them. Type a name to find others.`,
      ),
    rows.length
      ? el("div.picture", el("table.matrix", el("thead", head), el("tbody", body)))
      : quiet("Nothing matches."),
  ];
}

/** Each controller's own model, and then one for each region of its schedule. */
function modelsOf({ controllers, units }) {
  return Object.entries(controllers).flatMap(([name, { schedule, level }]) => [
    { name, level, region: 0, label: name },
    ...(schedule?.regions ?? []).map(({ above }, i) => ({
      name,
      region: i + 1,
      label: `${name}, with ${schedule.by} from ${amount(above, units[schedule.by])}`,
    })),
  ]);
}

export async function showResponses({ root, live }) {
  const [errors, body, models] = [el("div"), el("div"), modelsOf(live.structure)];
  let found = null;
  const draw = () => found && fill(body, matrix(found, live, outputs.value, inputs.value));
  const [outputs, inputs] = [0, 1].map(() => el("input", { type: "search", oninput: draw }));
  const load = attempt(errors, async () => {
    found = null;
    controller.disabled = true;
    fill(body, quiet("Building the model…"));
    try {
      const { name, region } = models[controller.value];
      found = await request("GET", live.route + path`/controllers/${name}/responses`, { query: { region } });
    } finally {
      controller.disabled = false;
      fill(body);
    }
    draw();
  });
  const controller = select(
    models.map(({ label }, i) => [i, label]),
    models.findIndex(({ level }) => level >= 0),
    load,
  );
  const tools = el("div.tools.inline", field("Controller", controller), field("CVs", outputs), field("Inputs", inputs));
  root.append(el("section.panel", tools, errors, body));
  await load();
}
