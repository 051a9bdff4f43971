// Disturbances and signal faults for the simulated plant. The controllers are not told of them.

import { get, may } from "../lib/api.js";
import { confirmChange } from "../lib/dialog.js";
import { badge, el, field, numberInput, panel, problem, quiet, redraw, select, table } from "../lib/dom.js";
import { amount, NONE } from "../lib/format.js";
import { follower } from "../lib/poll.js";

const FAULTS = [
  ["bad", "bad: no reading"],
  ["frozen", "frozen: the reading stays"],
  ["bias", "bias: off by a size"],
  ["spike", "spike: off for one cycle"],
  ["noise", "noise: a size is its deviation"],
  ["quantized", "quantized: in steps of a size"],
  ["lag", "lag: a size is its time constant"],
  ["delay", "delay: late by a size"],
  ["stuck", "stuck: an MV ignores writes"],
  ["stale", "stale: the reading stays, and ages"],
  ["windup up", "wound up: an MV cannot rise"],
  ["windup down", "wound up: an MV cannot fall"],
];
const TIMED = ["lag", "delay"];
const SIZED = ["bias", "spike", "noise", "quantized", ...TIMED];

export function showSimulator({ root, live }) {
  const { units, dvs, parameters } = live.structure;
  const [errors, values] = [el("div"), el("div")];
  let changes = 0;

  function ask(sentence, method, route, json) {
    confirmChange("Change the simulated plant?", {
      what: el("p", sentence),
      async act() {
        await live.change(method, `/simulator${route}`, { json });
        changes += 1;
        return "The simulated plant is changed.";
      },
    });
  }

  function form(verb, fields, sentenceAndChange) {
    const onsubmit = (event) => {
      event.preventDefault();
      const [sentence, json] = sentenceAndChange();
      ask(sentence, "PATCH", "", json);
    };
    return el("form.fields", { onsubmit }, fields, el("button", { type: "submit" }, verb));
  }

  const labelled = (name) => [name, units[name] ? `${name} (${units[name]})` : name];

  const sizeOf = (kind, size, name) => amount(size, TIMED.includes(kind) ? live.state.time_unit : units[name]);

  function disturbance() {
    const [name, value] = [select([...dvs, ...parameters].map(labelled)), numberInput(null, { required: true })];
    if (!name.options.length) return quiet("This plant has no DVs and no parameters.");
    return form("Set", [field("DV or parameter", name), field("New value", value)], () => [
      `${name.value} becomes ${amount(value.valueAsNumber, units[name.value], 12)}.`,
      { set: { [name.value]: value.valueAsNumber } },
    ]);
  }

  function fault() {
    const tag = select(Object.keys(live.state.variables).map(labelled));
    const size = numberInput(null, { required: true, disabled: true });
    const type = select(FAULTS, "bad", () => {
      size.disabled = !SIZED.includes(type.value);
    });
    return form("Give the fault", [field("Signal", tag), field("Fault", type), field("Size", size)], () => {
      const [kind, direction] = type.value.split(" ");
      return [
        `${tag.value} gets the fault ${type.value}${size.disabled ? "" : `, of ${sizeOf(kind, size.valueAsNumber, tag.value)}`}.`,
        { faults: { [tag.value]: { type: kind, direction, size: size.disabled ? null : size.valueAsNumber } } },
      ];
    });
  }

  function row(name, value, given) {
    const clear = () => ask(`The fault of ${name} is cleared.`, "PATCH", "", { faults: { [name]: null } });
    const attributes = { "data-key": name, "aria-label": `Clear the fault of ${name}`, onclick: clear };
    const seen = live.state.variables[name];
    return [
      name,
      el("span.live", amount(value, units[name], 5)),
      seen ? el("span.live", amount(seen.value, units[name], 5)) : "unmeasured",
      given
        ? badge(
            "warning",
            `${given.type} ${given.size == null ? (given.direction ?? "") : sizeOf(given.type, given.size, name)}`,
          )
        : NONE,
      given && may("engineer") && el("button.small", attributes, "Clear"),
    ];
  }

  async function draw() {
    const plant = await get(`${live.route}/simulator`);
    const rows = () => Object.entries(plant.values).map(([name, value]) => row(name, value, plant.faults[name]));
    redraw(values, plant, () => [
      plant.error && problem(plant.error),
      table(["Tag", "#True value now", "#Last reading", "Fault", ""], rows()),
    ]);
  }

  const restart = () => ask("The plant goes back to its nominal point, with no faults.", "POST", "/restart");
  const controls = may("engineer")
    ? [
        panel("Disturb the plant", disturbance()),
        panel("Give a signal a fault", fault()),
        el("button", { onclick: restart }, "Restart the plant…"),
      ]
    : quiet("Disturbances and faults need the role of an engineer.");
  root.append(el("div.columns", panel("The plant as it really is", errors, values), el("div", controls)));
  live.follow(follower(errors, () => [live.state.cycle, changes], draw));
}
