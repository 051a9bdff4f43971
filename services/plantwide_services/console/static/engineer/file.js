// Editing, checking and storing an application's file.

import { get, getText, may, path, request } from "../lib/api.js";
import { confirmChange } from "../lib/dialog.js";
import { attempt, el, fill, panel, quiet, saveAs, setText, toast } from "../lib/dom.js";
import { count } from "../lib/format.js";
import { editor } from "./editor.js";
import { versions } from "./versions.js";

/** Unsaved text by application, with "" for a new one. It outlasts a change of page, and a reload is queried. */
export const drafts = new Map();

window.addEventListener("beforeunload", (event) => drafts.size && event.preventDefault());

/** `store(text, name)` gets a file that has no faults. */
function workbench(key, storeLabel, store) {
  const [errors, note] = [el("div"), el("span.quiet", { role: "status" })];
  let base = { text: "", label: "" };
  const edited = () => {
    if (area.text() === base.text) drafts.delete(key);
    else drafts.set(key, { ...base, edit: area.text() });
    setText(note, `${base.label}${drafts.has(key) ? ", edited and not stored" : ""}`);
  };
  const area = editor("Application file", !may("engineer"), edited);

  async function check() {
    setText(note, "Checking…");
    const text = area.text();
    const { name, faults } = await request("POST", "checks", { body: text }).finally(edited);
    area.showFaults(faults);
    setText(note, faults.length ? count(faults.length, "fault") : "No faults");
    return faults.length ? null : [text, name];
  }

  const unlessEdited = (act) => {
    if (!drafts.has(key)) return act();
    const what = el("p", "The text in the editor has not been stored.");
    confirmChange("Discard your edits?", { what, verb: "Discard", act: async () => (await act()) ?? "" });
  };
  const picker = el("input", { type: "file", hidden: true, accept: ".yaml,.yml,.json", "aria-label": "File to open" });
  picker.onchange = attempt(errors, async () => {
    const text = await picker.files[0].text();
    picker.value = "";
    unlessEdited(() => {
      area.setText(text);
      edited();
    });
  });
  const onStore = attempt(errors, async () => {
    const checked = await check();
    if (checked) await store(...checked, base.digest);
  });
  const download = el("button", { onclick: () => saveAs(`${key || "application"}.yaml`, area.text()) }, "Download");
  const editing = may("engineer") && [
    picker,
    el("button", { onclick: () => picker.click() }, "Open a file…"),
    el("button", { onclick: attempt(errors, check) }, "Check"),
    el("button.primary", { onclick: onStore }, storeLabel),
  ];

  /** `source` is {text, label, digest}, and may have an `edit` of the text. */
  function open({ edit, ...source }) {
    area.setText(source.text);
    base = { ...source, text: area.text() }; // with the text area's own line ends
    if (edit != null) area.setText(edit);
    edited();
  }
  const tools = el("div.tools", note, el("span.spacer"), download, editing);
  return { node: el("section.panel.workbench", tools, errors, area.nodes), open, unlessEdited };
}

export async function showFile({ root, live }) {
  async function load(version) {
    const [text, stored] = await Promise.all([
      getText(`${live.route}/versions/${version}`),
      get(`${live.route}/versions`),
    ]);
    bench.open({ text, label: `Version ${version}`, digest: stored.at(-1).digest });
  }

  async function store(text, _name, digest) {
    const stored = await request("PUT", live.route, { body: text, revision: digest }).catch(async (error) => {
      if (error.status !== 412) throw error;
      const latest = (await get(`${live.route}/versions`)).at(-1);
      bench.open({ ...drafts.get(live.name), digest: latest.digest });
      await list.refresh();
      const who = `${latest.created_by} has stored version ${latest.version} since you began.`;
      throw new Error(`${who} Your text lacks those changes. Store again to keep it as the next version all the same.`);
    });
    bench.open({ text, label: `Version ${stored.version}`, digest: stored.digest });
    toast(`Stored as version ${stored.version}${stored.deployed ? "." : ", which is not deployed yet."}`);
    await list.refresh(stored.version);
  }

  const bench = workbench(live.name, "Store as a new version", store);
  const list = versions(live, (version) => bench.unlessEdited(() => load(version)));
  root.append(el("div.columns.wide-first", bench.node, list.node));
  if (drafts.has(live.name)) bench.open(drafts.get(live.name));
  else await load(live.state.version);
  await list.refresh();
}

export function showNewApplication({ root }) {
  const bench = workbench("", "Create", async (text, name) => {
    if ((await get("applications")).some((each) => each.name === name)) {
      throw new Error(`There is an application named ${name} already. Change the name, or edit that one's file.`);
    }
    await request("PUT", path`applications/${name}`, { body: text });
    drafts.delete("");
    toast(`${name} is deployed, in standby.`);
    location.hash = path`#/applications/${name}`;
  });
  const help = panel(
    "Where to start",
    quiet("Open a file or paste one. On the command line, plantwide new writes a commented starter file."),
    quiet("The application takes its name from the file, and starts in standby."),
  );
  fill(root, el("div.title", el("h1", "New application")), el("div.columns.wide-first", bench.node, help));
  bench.open(drafts.get("") ?? { text: "", label: "A new file" });
}
