// The live tables of tags. A row is built once and then updated in place, which keeps hundreds of them cheap.

import { may } from "../lib/api.js";
import { badge, el, redraw, setText } from "../lib/dom.js";
import { capital, NONE, number, reading } from "../lib/format.js";
import { editTag, enterLabResult, returnToService } from "./tag-edit.js";

const QUALITIES = { predicted: "Bad, predicted", held: "Bad, held", lost: "Bad, out of use" };

const NOT_FOLLOWING = { doubted: "Read-back doubted", stuck: "Stuck", "out of service": "Out of service" };
const OF_FOLLOWING = ["mv_not_following", "mv_out_of_service"];

/** A few words for an alarm in its tag's own row. */
function briefOf({ kind, subject, message }, tag) {
  if (kind === "bad_reading") return QUALITIES[tag.status] ?? "Bad";
  if (kind === "cv_not_answering") return "Not answering";
  if (kind === "swing") return "Swinging";
  const said = message.startsWith(`${subject} `)
    ? message.slice(subject.length).replace(/^ (is|has its) /, "")
    : message;
  return capital(said.replace(/ its (low|high) limit.*/, " $1"));
}

/** [level, words, details] for each thing to be said of a tag. */
function marksOf(tag, alarms) {
  const marks = alarms
    .filter((alarm) => !OF_FOLLOWING.includes(alarm.kind))
    .map((alarm) => [alarm.severity, briefOf(alarm, tag), alarm.message]);
  if (NOT_FOLLOWING[tag.following]) {
    const details = alarms.find((alarm) => OF_FOLLOWING.includes(alarm.kind))?.message;
    marks.unshift(["alarm", NOT_FOLLOWING[tag.following], details]);
  }
  if (tag.enabled === false) marks.push(["note", "Off"]);
  else if (tag.at_limit && !marks.length) marks.push(["limit", `At ${tag.at_limit} limit`]);
  if (tag.status === "estimated") marks.push(["note", "Estimated"]);
  if (tag.ramp) marks.push(["note", `Ramping to ${tag.ramp.to}`]);
  if (tag.limit_preview) {
    const details = tag.limit_preview.map(([time, side, value]) => `${side} ${value} from time ${time}`);
    marks.push(["note", "Limits announced", details.join("; ")]);
  }
  if (tag.windup) marks.push(["warning", `Wound up (${tag.windup})`]);
  return marks;
}

/** Where the value and the target stand between the limits. */
function gauge() {
  const [pointer, targetMark] = [el("i.pointer"), el("i.target-mark")];
  const node = el("span.gauge", { "aria-hidden": "true" }, targetMark, pointer);
  function update({ low, high, value, target }) {
    node.hidden = low == null || high == null || high <= low;
    for (const [mark, at] of [
      [pointer, value],
      [targetMark, target],
    ]) {
      mark.hidden = at == null;
      if (!node.hidden)
        mark.style.left = `${Math.min(Math.max((100 * (at - low)) / (high - low), -8), 108).toFixed(0)}%`;
    }
  }
  return { node, update };
}

export function tagRow(live, name, onTick) {
  const { kind, unit, description } = live.state.variables[name];
  const editable = kind !== "dv" && may("operator");
  const isLab = editable && live.structure.lab_cvs.includes(name);
  const [value, low, high, setpoint, target] = Array.from({ length: 5 }, () => el("td.number"));
  const [status, bar] = [el("span"), gauge()];
  high.className = "high";
  const [shownValue, shownCommand] = [el("span"), el("div.command")];
  value.append(shownValue, shownCommand);
  value.classList.add("live", "value");
  target.classList.add("live");
  const tick = el("input", {
    type: "checkbox",
    tabindex: -1,
    "aria-label": `Trend ${name}`,
    onchange: () => onTick(name),
  });
  const action = (text, label, open) =>
    el("button.small", { tabindex: -1, "aria-label": label, onclick: () => open(live, name) }, text);
  const giveBack =
    editable && kind === "mv" && action("Return to service", `Return ${name} to service`, returnToService);
  const isOut = () => editable && live.state.variables[name].following === "out of service";
  const keys = {
    r: () => isOut() && returnToService(live, name),
    " ": () => onTick(name),
    Enter: editable && (() => editTag(live, name)),
    l: isLab && (() => enterLabResult(live, name)),
  };
  const onkeydown = (event) => {
    if (event.target !== node || !keys[event.key] || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    keys[event.key]();
  };
  const node = el(
    "tr",
    { "data-tag": name, onkeydown },
    el("td", tick),
    el("th", { scope: "row", title: `${name} ${description}` }, name, description && el("small", description)),
    value,
    el("td.unit", { title: unit }, unit),
    setpoint,
    target,
    low,
    el("td", bar.node),
    high,
    el("td.status", status, giveBack),
    el(
      "td.actions",
      isLab && action("Lab", `Lab result for ${name}`, enterLabResult),
      editable && action("Edit", `Edit ${name}`, editTag),
    ),
  );

  /** Returns whether there is anything to say of the tag. */
  function update(alarms, ticked) {
    const tag = live.state.variables[name];
    const marks = marksOf(tag, alarms);
    const blank = (text) => (text === NONE ? "" : text);
    tick.checked = ticked;
    const command = NOT_FOLLOWING[tag.following] && tag.command != null && reading(tag.command, tag);
    setText(shownValue, reading(tag.value, tag));
    setText(shownCommand, command ? `command ${command}` : "");
    setText(target, blank(reading(tag.target, tag)));
    setText(setpoint, blank(number(tag.setpoint)));
    setText(low, blank(number(tag.low)));
    setText(high, blank(number(tag.high)));
    bar.update(tag);
    redraw(status, marks, () =>
      marks.map(([level, words, title]) => Object.assign(badge(level, words), { title: title ?? "" })),
    );
    if (giveBack) giveBack.hidden = !isOut();
    return marks.length > 0;
  }
  return { name, node, update, text: `${name} ${description}`.toLowerCase() };
}

export function tagTable(title, kind, rows) {
  const only = (kinds, text) => (kinds.includes(kind) ? text : "");
  const columns = [
    ["tick", ""],
    ["name", kind.toUpperCase()],
    ["number.value", "Value"],
    ["unit", "Unit"],
    ["number", only(["cv"], "Setpoint")],
    ["number", only(["cv", "mv"], "Target")],
    ["number.bound", only(["cv", "mv"], "Low")],
    ["range", ""],
    ["high", only(["cv", "mv"], "High")],
    ["status", "Status"],
    ["actions", ""],
  ];
  const head = columns.map(([style, text]) => el(`${text ? "th" : "td"}.${style}`, { scope: text && "col" }, text));
  const body = rows.map((row) => row.node);
  return el("table.tag-table", { "aria-label": title }, el("thead", el("tr", head)), el("tbody", body));
}
