// The dialogs that change a tag: its setpoint, limits and switch, a lab result, and an MV's return to service.

import { path } from "../lib/api.js";
import { confirmChange, editThenConfirm } from "../lib/dialog.js";
import { el, field, numberInput, quiet, table } from "../lib/dom.js";
import { amount, reading } from "../lib/format.js";

export const SETTINGS = { setpoint: "Setpoint", low: "Low limit", high: "High limit" };

export const settingsOf = (tag) => Object.keys(SETTINGS).filter((key) => key !== "setpoint" || tag.kind === "cv");
export const withUnit = (label, unit) => (unit ? `${label} (${unit})` : label);

/** [setting, before, after] for each key of a change. */
export function changeRows(tag, change, timeUnit = "") {
  return Object.entries(change).map(([key, value]) => {
    if (key === "enabled") return ["In use", tag.enabled ? "On" : "Off", el("strong", value ? "On" : "Off")];
    if (key === "ramp") return ["Reached over", "", el("strong", amount(value, timeUnit))];
    if (key === "limit_preview") {
      const { after, ...limits } = value[0];
      const words = Object.entries(limits).map(([side, limit]) => `${side} ${amount(limit, tag.unit, 12)}`);
      return [`Limits in ${amount(after, timeUnit)}`, "", el("strong", words.join(", "))];
    }
    const unit = key in SETTINGS || key === "max_move" ? tag.unit : "";
    const after = value == null ? "As in the file" : amount(value, unit, 12);
    return [SETTINGS[key] ?? key, amount(tag[key], unit, 12), el("strong", after)];
  });
}

/** What the server finds doubtful about a change to a tag. It throws if the change would be refused. */
export async function warningsOf(live, name, json) {
  return (await live.dryRun("PATCH", path`/variables/${name}`, { json, query: { dry_run: true } })).warnings;
}

export function returnToService(live, name) {
  const { read_back, unit, revision } = live.state.variables[name];
  confirmChange(`Return ${name} to service?`, {
    what: el(
      "p",
      `${name} reads `,
      el("strong", amount(read_back, unit)),
      ". Check it in the field first: in control, it will be moved again from where it stands.",
    ),
    verb: "Return to service",
    async act() {
      await live.change("PATCH", path`/variables/${name}`, { json: { enabled: true }, revision });
      return `${name} returns to service from the next cycle.`;
    },
  });
}

/** The change is sent with the revision that the dialog opened on, so it overwrites nothing unseen. */
export function editTag(live, name) {
  const tag = live.state.variables[name];
  const inputs = settingsOf(tag).map((key) => [key, numberInput(tag[key])]);
  const timeUnit = live.state.time_unit;
  const [ramp, delay] = [numberInput(null, { min: 0 }), numberInput(null, { min: 0 })];
  const enabled = el("input", { type: "checkbox", checked: tag.enabled });

  function wanted() {
    const values = inputs.map(([key, input]) => [key, input.value === "" ? null : input.valueAsNumber]);
    const changed = [...values, ["enabled", enabled.checked]].filter(([key, value]) => value !== (tag[key] ?? null));
    return Object.fromEntries(changed);
  }

  /** The same with a new setpoint ramped and new limits put off, where times are given for that. */
  function timed() {
    const json = wanted();
    if (ramp.valueAsNumber > 0) json.ramp = ramp.valueAsNumber;
    if (!(delay.valueAsNumber > 0)) return json;
    const { low, high, ...others } = json;
    if (low === null || high === null) throw new Error("A limit that changes later needs a number.");
    const limits = Object.entries({ low, high }).filter(([, value]) => value !== undefined);
    return { ...others, limit_preview: [{ after: delay.valueAsNumber, ...Object.fromEntries(limits) }] };
  }

  async function review() {
    const json = timed();
    if (!Object.keys(json).length) throw new Error("Nothing has been changed.");
    return {
      what: table(["Setting", "#Now", "#From the next cycle"], changeRows(tag, json, timeUnit)),
      warnings: await warningsOf(live, name, json),
      async act() {
        await live.change("PATCH", path`/variables/${name}`, { json, revision: tag.revision });
        return `${name} is changed, from the next cycle.`;
      },
    };
  }

  const tryFirst = () => {
    location.hash = live.link("what-if", { tag: name, ...wanted() });
  };
  const fields = [
    quiet(tag.description && `${tag.description}. `, `It reads ${reading(tag.value, tag)} ${tag.unit}`.trim(), "."),
    el(
      "div.fields",
      inputs.map(([key, input]) => field(withUnit(SETTINGS[key], tag.unit), input)),
    ),
    el(
      "div.fields",
      tag.kind === "cv" ? field(withUnit("Ramp time", timeUnit), ramp) : [],
      field(withUnit("New limits apply in", timeUnit), delay),
    ),
    el("label", enabled, tag.kind === "mv" ? " On: the controller may move it" : " On: it is controlled"),
    quiet("An emptied field returns to the file's value."),
  ];
  editThenConfirm(`Change ${name}`, fields, review, el("button.aside", { onclick: tryFirst }, "What if…"));
}

export function enterLabResult(live, name) {
  const { unit } = live.state.variables[name];
  const timeUnit = live.state.time_unit;
  const [value, age] = [numberInput(null, { required: true }), numberInput(0, { required: true, min: 0 })];
  const fields = el(
    "div.fields",
    field(withUnit("Result", unit), value),
    field(`Age of the sample (${timeUnit})`, age),
  );
  editThenConfirm(`Lab result for ${name}`, fields, () => {
    const result = { value: value.valueAsNumber, age: age.valueAsNumber };
    const [what, when] = [amount(result.value, unit, 12), amount(result.age, timeUnit)];
    return {
      what: el("p", `${name} was `, el("strong", what), ` in a sample taken ${when} ago.`),
      async act() {
        await live.change("PATCH", path`/variables/${name}`, { json: { result } });
        return `The result for ${name} counts from the next cycle.`;
      },
    };
  });
}
