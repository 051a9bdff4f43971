// The operator's page: the tables of tags, beside the trends of those that are ticked.

import { el, fill, quiet, setText } from "../lib/dom.js";
import { tagRow, tagTable } from "./tag-table.js";
import { MOST_TRENDS, trends } from "./trends.js";

const KINDS = { cv: "Controlled variables", mv: "Manipulated variables", dv: "Disturbance variables" };

/** The ticked tags, which the browser remembers. At first, a few CVs and MVs. */
function chosenTags(live) {
  const key = `plantwide-trends-${live.name}`;
  const of = (kind) => Object.keys(live.state.variables).filter((tag) => live.state.variables[tag].kind === kind);
  const stored = localStorage.getItem(key)?.split(",") ?? [...of("cv").slice(0, 2), ...of("mv").slice(0, 2)];
  let tags = stored;
  return {
    list: () => tags.filter((tag) => Object.hasOwn(live.state.variables, tag)),
    toggle(tag) {
      tags = tags.includes(tag) ? tags.filter((each) => each !== tag) : [...this.list(), tag].slice(-MOST_TRENDS);
      localStorage.setItem(key, tags.join(","));
    },
  };
}

/** The rows are one stop for Tab, and the arrow keys move among them. */
function moveAmongRows(event, rows) {
  const steps = { ArrowDown: 1, ArrowUp: -1, PageDown: 10, PageUp: -10, End: rows.length, Home: -rows.length };
  const at = rows.indexOf(event.target.closest("tr"));
  if (at < 0 || !(event.key in steps)) return;
  event.preventDefault();
  rows[Math.min(Math.max(at + steps[event.key], 0), rows.length - 1)].focus();
}

export function showOperation({ root, signal, live }) {
  const chosen = chosenTags(live);
  const search = el("input", { type: "search", placeholder: "Find a tag ( / )", "aria-label": "Find a tag" });
  const abnormal = el("input", { type: "checkbox" });
  const [shown, tables] = [el("span.quiet"), el("div.scroll")];
  const nothing = quiet("No tag matches.");
  const charts = trends(live, chosen, signal);
  let rows = [];
  let version = null;
  let current = null;
  const visible = () => rows.filter((row) => !row.node.hidden).map((row) => row.node);

  function build() {
    const onTick = (tag) => {
      chosen.toggle(tag);
      update();
      charts.update();
    };
    const tags = Object.entries(live.state.variables);
    const groups = Object.keys(KINDS).map((kind) => {
      const names = tags.filter(([, tag]) => tag.kind === kind).map(([name]) => name);
      return [kind, names.map((name) => tagRow(live, name, onTick))];
    });
    rows = groups.flatMap(([, members]) => members);
    fill(
      tables,
      groups.map(([kind, members]) => members.length > 0 && tagTable(KINDS[kind], kind, members)),
      nothing,
    );
    version = live.state.version;
  }

  function update() {
    if (version !== live.state.version) build();
    const [words, ticked] = [search.value.trim().toLowerCase(), chosen.list()];
    const alarms = Map.groupBy(live.health.alarms, (alarm) => alarm.subject);
    for (const row of rows) {
      const isAbnormal = row.update(alarms.get(row.name) ?? [], ticked.includes(row.name));
      row.node.hidden = !row.text.includes(words) || (abnormal.checked && !isAbnormal);
    }
    const nodes = visible();
    if (!nodes.includes(current)) current = nodes[0];
    for (const { node } of rows) node.tabIndex = node === current ? 0 : -1;
    for (const table of tables.querySelectorAll("table")) table.hidden = !table.querySelector("tbody tr:not([hidden])");
    nothing.hidden = nodes.length > 0;
    setText(shown, `${nodes.length} of ${rows.length} tags`);
  }

  search.oninput = update;
  abnormal.onchange = update;
  search.onkeydown = (event) => {
    if (!["ArrowDown", "Enter"].includes(event.key)) return;
    event.preventDefault();
    visible()[0]?.focus();
  };
  tables.onkeydown = (event) => moveAmongRows(event, visible());
  tables.addEventListener("focusin", (event) => {
    current = event.target.closest("tr") ?? current;
  });
  const onSlash = (event) => {
    if (event.key !== "/" || event.target.closest("input[type=search], dialog")) return;
    event.preventDefault();
    search.select();
    search.focus();
  };
  document.addEventListener("keydown", onSlash, { signal });

  const tools = el("div.tools", search, el("label", abnormal, " Abnormal or at a limit"), el("span.spacer"), shown);
  root.append(el("div.operation", el("section.panel.tags", { "aria-label": "Tags" }, tools, tables), charts.node));
  live.follow(update);
  live.follow(charts.update);
}
