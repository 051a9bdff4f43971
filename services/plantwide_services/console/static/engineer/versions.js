// An application's stored versions: their differences, deploying and rolling back.

import { get, may } from "../lib/api.js";
import { confirmChange } from "../lib/dialog.js";
import { attempt, el, fill, panel, quiet, table } from "../lib/dom.js";
import { moment, NONE } from "../lib/format.js";

const MOST_CHANGES = 200;

const shown = (value) => (value == null ? NONE : el("code.value", JSON.stringify(value).slice(0, 300)));

/** By key, and by line for what is only layout or comments. */
export function difference({ changes, text, complete }) {
  const kinds = { "+": "ins", "-": "del" };
  const lines = text.split("\n").slice(2);
  const rows = changes
    .slice(0, MOST_CHANGES)
    .map(({ path, before, after }) => [el("code", path), shown(before), shown(after)]);
  return el(
    "div.difference",
    rows.length ? table(["Key", "Before", "After"], rows) : quiet("No value differs."),
    (!complete || changes.length > MOST_CHANGES) && quiet("The files differ in more than is shown."),
    text &&
      el(
        "details",
        el("summary", "Line by line"),
        el(
          "pre.diff",
          lines.map((line) => el(kinds[line[0]] ?? "span", `${line}\n`)),
        ),
      ),
  );
}

export async function askToDeploy(live, version) {
  const { revision, version: from, mode } = live.state;
  const verb = version < from ? "Roll back" : "Deploy";
  const [diff, effects] = await Promise.all([
    get(`${live.route}/diff`, { from, to: version }),
    live.dryRun("POST", "/deployments", { json: { version, dry_run: true } }),
  ]);
  confirmChange(version < from ? `Roll back to version ${version}?` : `Deploy version ${version}?`, {
    what: [
      el("p", `${live.name} is in ${mode}, on version ${from}. Operators' changes carry over where they fit.`),
      effects.standby && el("p.banner.alarm", `It will go to standby: ${effects.standby}`),
      effects.dropped.map((change) => el("p.banner.warning", `Will be dropped: ${change}`)),
      difference(diff),
    ],
    verb,
    async act() {
      const { dropped, standby } = await live.change("POST", "/deployments", { json: { version }, revision });
      const deployed = `Version ${version} is deployed${standby ? ", in standby" : ""}.`;
      return `${deployed}${dropped.length ? ` Operators' changes dropped: ${dropped.join("; ")}` : ""}`;
    },
  });
}

export function versions(live, open) {
  const [errors, list, compared] = [el("div"), el("div.versions"), el("div")];

  async function compare(to) {
    const from = live.state.version;
    const diff = await get(`${live.route}/diff`, { from, to });
    fill(compared, panel(`From version ${from} to version ${to}`, difference(diff)));
  }

  function row({ version, created_at, created_by, deployed }) {
    const button = (text, work) =>
      el(
        "button.small",
        { "aria-label": `${text} version ${version}`, onclick: attempt(errors, () => work(version)) },
        text,
      );
    const actions = deployed || [
      button("Diff", compare),
      may("operator") && el("a.button.small", { href: live.link("what-if", { version }) }, "What if"),
      may("engineer") && button(version < live.state.version ? "Roll back to" : "Deploy", (n) => askToDeploy(live, n)),
    ];
    return [
      version,
      [moment(created_at), el("small", created_by)],
      el("div.tools", button("Open", open), deployed ? el("strong", "Deployed") : actions),
    ];
  }

  async function refresh(toCompare) {
    const stored = await get(`${live.route}/versions`);
    fill(list, table(["No.", "Stored", ""], stored.toReversed().map(row)));
    fill(compared);
    if (toCompare && toCompare !== live.state.version) await compare(toCompare);
  }

  let deployed = live.state.version;
  const reload = attempt(errors, () => refresh());
  live.follow(() => {
    if (deployed !== live.state.version) reload();
    deployed = live.state.version;
  });
  return { node: el("div", panel("Versions", errors, list), compared), refresh };
}
