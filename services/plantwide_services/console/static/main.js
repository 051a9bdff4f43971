// Signs in, and shows the view that the address names.

import { showNewApplication } from "./engineer/file.js";
import { showModels } from "./engineer/models.js";
import { get, may, session } from "./lib/api.js";
import { el, field, problem } from "./lib/dom.js";
import { connected } from "./lib/poll.js";
import { showApplication } from "./operator/application.js";
import { showOverview } from "./operator/overview.js";

const byId = (id) => document.getElementById(id);
const SECTIONS = { "": ["Applications", showOverview], models: ["Data and models", showModels] };
let leave = new AbortController();

function showSignIn(root, message) {
  const token = el("input", { type: "password", autocomplete: "off", required: true, pattern: "\\s*[!-~]+\\s*" });
  const onsubmit = (event) => {
    event.preventDefault();
    session.begin(token.value.trim());
    navigate();
  };
  const hint = "Use the link that plantwide up printed, or a token from your administrator.";
  root.append(
    el(
      "form.panel.sign-in",
      { onsubmit },
      el("h1", "Sign in"),
      el("p.quiet", hint),
      field("Token", token),
      message && problem(message),
      el("button.primary", { type: "submit" }, "Sign in"),
    ),
  );
  token.focus();
}

function showHeader(section) {
  const links = Object.entries(SECTIONS).map(([path, [title]]) =>
    el("a", { href: `#/${path}`, "aria-current": path === section ? "page" : null }, title),
  );
  byId("sections").replaceChildren(...(session.user ? links : []));
  byId("who").textContent = session.user ? `${session.user.name} (${session.user.role})` : "";
  byId("sign-out").hidden = !session.user;
}

function takeTokenFromLink() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (location.hash.startsWith("#token=") && token) {
    session.begin(token);
    history.replaceState(null, "", location.pathname);
  }
}

async function navigate(message = "") {
  takeTokenFromLink();
  leave.abort();
  leave = new AbortController();
  const { signal } = leave;
  const root = el("div.view");
  const [path, search] = location.hash.replace(/^#\/?/, "").split("?");
  const [section, name, tab] = path.split("/");
  byId("view").replaceChildren(root);
  document.title = "Plantwide";
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  connected();
  try {
    if (session.token) session.user ??= await get("me");
    if (signal.aborted) return;
    showHeader(section === "models" ? section : "");
    const view = { root, signal, query: new URLSearchParams(search) };
    if (!session.user) showSignIn(root, message);
    else if (section === "applications" && name) await showApplication(view, name, tab);
    else if (section === "new" && may("engineer")) await showNewApplication(view);
    else await (SECTIONS[section] ?? SECTIONS[""])[1](view);
  } catch (error) {
    if (signal.aborted) return;
    root.replaceChildren(problem(error.message), el("button", { onclick: () => navigate() }, "Try again"));
    if (error.status === 0 || error.status >= 500) setTimeout(() => signal.aborted || navigate(), 3000);
  }
}

session.onRefused = () => navigate("That token was refused.");
byId("sign-out").onclick = () => {
  session.end();
  navigate();
};
window.addEventListener("hashchange", () => navigate());
navigate();
