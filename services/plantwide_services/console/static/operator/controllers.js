// The controllers: their diagram, their switches, and how well the plans that they exchange agree.

import { get, may, path } from "../lib/api.js";
import { confirmChange } from "../lib/dialog.js";
import { badge, el, panel, quiet, redraw, table } from "../lib/dom.js";
import { amount, NONE } from "../lib/format.js";
import { follower } from "../lib/poll.js";
import { diagram } from "./diagram.js";

const KEY =
  "Controllers run from left to right. An arrow is a plan that serves as another controller's forecast. " +
  "A dashed one is an MV that the receiver plans for itself, and a dotted one is the plant-wide target.";

/** The exchanges that the file sets up, which hold in standby too, and those of the plant-wide layer. */
function flowsOf(controllers, exchanges) {
  const entries = Object.entries(controllers);
  const writer = (mv) => entries.find(([, each]) => !each.stands_in_for && each.mvs.includes(mv))?.[0];
  const flows = entries.flatMap(([to, { forecasts, shadow_mvs, level }]) =>
    [
      ["forecast", Map.groupBy(Object.keys(forecasts), (tag) => forecasts[tag])],
      ["shadow", Map.groupBy(level < 0 ? [] : shadow_mvs, writer)],
    ].flatMap(([kind, groups]) => [...groups].map(([from, tags]) => ({ from, to, kind, tags }))),
  );
  return [...flows, ...exchanges.filter(({ kind }) => kind === "target")];
}

function askToSwitch(live, name) {
  const { enabled, revision } = live.state.controllers[name];
  const word = enabled ? "off" : "on";
  const effect = enabled ? "Its MVs stay where they are, and the others go on." : "It will plan again.";
  confirmChange(`Switch ${name} ${word}?`, {
    what: el("p", live.structure.controllers[name].level < 0 ? `Plant-wide targets will be ${word}.` : effect),
    verb: `Switch ${word}`,
    async act() {
      await live.change("PATCH", path`/controllers/${name}`, { json: { enabled: !enabled }, revision });
      return `${name} is ${word}, from the next cycle.`;
    },
  });
}

function controllerRow(live, name, state) {
  const { model, sample_time } = live.structure.controllers[name];
  const own = live.state.controllers[name];
  const verb = own?.enabled ? "Switch off" : "Switch on";
  const attributes = { "data-key": name, "aria-label": `${verb} ${name}`, onclick: () => askToSwitch(live, name) };
  const status = state.failed ? badge("alarm", "failed") : el("span.live", state.status ?? NONE);
  return [
    name,
    [status, own?.enabled === false && badge("note", "Switched off"), el("small", state.detail)],
    state.model ?? model,
    amount(sample_time, live.state.time_unit, 3),
    own && may("operator") && el("button.small", attributes, verb),
  ];
}

function exchangeRow(live, { from, to, kind, plan_of_cycle, disagreement }) {
  const gaps = Object.entries(disagreement).map(([tag, gap]) => `${tag}: ${amount(gap, live.structure.units[tag], 2)}`);
  return [`${from} → ${to}`, kind, plan_of_cycle ?? NONE, el("span.live", gaps.join(", "))];
}

export function showControllers({ root, live }) {
  const [errors, picture, list, plans] = [el("div"), el("div.picture"), el("div"), el("div")];
  const columns = el("div.columns", panel("Controllers", list), panel("Plans exchanged in the latest cycle", plans));
  root.append(errors, el("section.panel", picture, quiet(KEY)), columns);

  async function draw() {
    const { cycle, controllers: switches } = live.state;
    const record = cycle == null ? { controllers: {}, exchanges: [] } : await get(`${live.route}/cycles/${cycle}`);
    const { controllers } = live.structure;
    const states = Object.fromEntries(
      Object.entries(record.controllers).map(([name, { status, failed, detail, model }]) => [
        name,
        { status: status === "waiting" ? "between its cycles" : status, failed, detail, model },
      ]),
    );
    const flows = flowsOf(controllers, record.exchanges);
    redraw(picture, [controllers, flows, states], () => diagram(controllers, flows, states));
    redraw(list, [controllers, switches, states], () => {
      const rows = Object.keys(controllers).map((name) => controllerRow(live, name, states[name] ?? {}));
      return table(["Controller", "Status", "Model", "#Runs every", ""], rows);
    });
    const rows = record.exchanges.filter((each) => each.disagreement).map((each) => exchangeRow(live, each));
    const headings = ["From → to", "Kind", "#Plan of cycle", "Widest gap to the giver's new plan"];
    redraw(plans, record.exchanges, () => (rows.length ? table(headings, rows) : quiet("None.")));
  }

  live.follow(follower(errors, () => [live.state.cycle, live.state.version, live.state.controllers], draw));
}
