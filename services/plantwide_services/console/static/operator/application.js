// The frame of one application's pages: its mode, its alarms and the tabs. It polls, and the tabs follow.

import { showAudit } from "../engineer/audit.js";
import { showFile } from "../engineer/file.js";
import { showPerformance } from "../engineer/performance.js";
import { showResponses } from "../engineer/responses.js";
import { showSimulator } from "../engineer/simulator.js";
import { showWhatIf } from "../engineer/what-if.js";
import { get, may, path, request } from "../lib/api.js";
import { confirmChange } from "../lib/dialog.js";
import { el, problem, redraw, setText } from "../lib/dom.js";
import { age, amount, capital } from "../lib/format.js";
import { poll } from "../lib/poll.js";
import { showControllers } from "./controllers.js";
import { showEvents } from "./events.js";
import { showOperation } from "./operation.js";
import { alarmOf, healthOf, isTesting, modeOf } from "./status.js";
import { showWhy } from "./why.js";

const TABS = {
  operate: ["Operate", showOperation],
  events: ["Events", showEvents],
  why: ["Why is it moving?", showWhy],
  controllers: ["Controllers", showControllers],
  "what-if": ["What if", showWhatIf],
  performance: ["Performance", showPerformance],
  responses: ["Step responses", showResponses],
  file: ["File and versions", showFile],
  audit: ["Audit trail", showAudit],
  simulator: ["Simulator", showSimulator],
};
const MODES = {
  standby: "It will only estimate. The MVs stay where they are.",
  advisory: "It will plan, and write nothing. The MVs stay where they are.",
  control: "It will write moves to the plant.",
};
const MOST_ALARMS = 10;

/** What the tabs know of the application. `follow` calls a listener now, and after each update. */
class Live {
  #listeners = [];
  #asked = 0;
  #shown = 0;

  constructor(name) {
    this.name = name;
    this.route = path`applications/${name}`;
  }

  async update() {
    const turn = ++this.#asked;
    const [state, health] = await Promise.all([get(this.route), get(`${this.route}/health`)]);
    const structure = state.version === this.state?.version ? this.structure : await get(`${this.route}/structure`);
    if (turn < this.#shown) return; // overtaken by a later answer
    this.#shown = turn;
    Object.assign(this, { state, health, structure });
    for (const listener of this.#listeners) listener();
  }

  /** Rises with each update, even one that changes nothing. */
  get updates() {
    return this.#shown;
  }

  follow(listener) {
    this.#listeners.push(listener);
    listener();
  }

  /** Sends a change, and shows its effect without waiting for the next poll. */
  async change(method, route, options) {
    try {
      return await request(method, this.route + route, options);
    } finally {
      this.update().catch(() => {}); // the poll reports a lost connection
    }
  }

  /** Asks what a change would do, and changes nothing. */
  dryRun(method, route, options) {
    return request(method, this.route + route, options);
  }

  link(tab, query) {
    return `#/${this.route}/${tab}${query ? `?${new URLSearchParams(query)}` : ""}`;
  }
}

function askForMode(live, mode) {
  const { revision, mode: now } = live.state;
  confirmChange(`Put ${live.name} in ${mode}?`, {
    what: el(
      "p",
      isTesting(live.state) ? "This ends the step test where it is. " : `It is in ${now} now. `,
      MODES[mode],
    ),
    verb: `Request ${mode}`,
    async act() {
      // Standby is always safe, so nobody else's change may stand in its way.
      await live.change("PUT", "/mode", { json: { mode }, revision: mode === "standby" ? null : revision });
      return `${capital(mode)} is requested, from the next cycle.`;
    },
  });
}

function heading(live) {
  const [mode, health, clock] = [el("span"), el("span.health"), el("span.quiet.live")];
  const buttons = Object.keys(MODES).map((each) =>
    el("button", { value: each, onclick: () => askForMode(live, each) }, capital(each)),
  );
  live.follow(() => {
    const { state } = live;
    redraw(mode, [state.mode, state.requested_mode, isTesting(state)], () => modeOf(state));
    redraw(health, live.health, () => healthOf(live.health));
    const time = `${amount(state.time, state.time_unit)}, ${age(live.health.age_s)} ago`;
    setText(clock, `Version ${state.version}${state.cycle == null ? "" : ` · cycle ${state.cycle} at ${time}`}`);
    for (const button of buttons) button.setAttribute("aria-pressed", button.value === state.requested_mode);
  });
  const switches = may("operator") && el("span.segments", { role: "group", "aria-label": "Mode" }, buttons);
  return el("div.title", el("h1", live.name), mode, health, el("span.spacer"), clock, switches);
}

/** One line of fixed height, so that an alarm that comes or goes moves nothing under the pointer. */
function alarmLine(live) {
  const [first, all, summary] = [el("div.first"), el("div.stack"), el("summary")];
  const more = el("details", summary, all);
  live.follow(() => {
    const { alarms } = live.health;
    const none = el("span.quiet.live", "No alarms");
    redraw(first, alarms, () => (alarms.length ? alarms.slice(0, MOST_ALARMS).map(alarmOf) : none));
    redraw(all, alarms, () => alarms.map(alarmOf));
    setText(summary, `All ${alarms.length}`);
    more.hidden = !alarms.length;
  });
  return el("section.alarms", { "aria-label": "Alarms" }, first, more);
}

export async function showApplication({ root, signal, query }, name, wanted) {
  const live = new Live(name);
  await live.update();
  if (signal.aborted) return;
  const offered = Object.keys(TABS).filter((key) => key !== "simulator" || live.state.link === "simulator");
  const tab = offered.includes(wanted) ? wanted : "operate";
  const links = offered.map((key) =>
    el("a", { href: live.link(key), "aria-current": key === tab ? "page" : null }, TABS[key][0]),
  );
  const body = el("div.tab");
  document.title = `${name} · ${TABS[tab][0]} · Plantwide`;
  root.append(heading(live), alarmLine(live), el("nav.tabs", { "aria-label": name }, links), body);
  if (document.activeElement === document.body) links[offered.indexOf(tab)].focus({ focusVisible: false });
  live.follow(() => root.classList.toggle("stale", live.health.stale));
  poll(signal, () => live.update());
  try {
    await TABS[tab][1]({ root: body, signal, query, live });
  } catch (error) {
    body.append(problem(error.message));
  }
}
