// Builds elements. Strings always become text nodes, so nothing from the API can become markup.

const SVG = "http://www.w3.org/2000/svg";
const isChild = (value) => typeof value !== "object" || value instanceof Node || Array.isArray(value);
const present = (children) => children.flat(3).filter((child) => child || child === 0);

function build(create, selector, parts) {
  const [name, ...classes] = selector.split(".");
  const node = create(name);
  node.classList.add(...classes.filter(Boolean));
  const attributes = parts[0] && !isChild(parts[0]) ? parts.shift() : {};
  if (name === "button") node.type = "button";
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) node[key] = value;
    else if (value !== false && value != null) node.setAttribute(key, value === true ? "" : value);
  }
  node.append(...present(parts));
  return node;
}

/** el("td.number", {title: "..."}, ...children); the attributes are optional, and empty children are skipped. */
export const el = (selector, ...parts) => build((name) => document.createElement(name), selector, parts);
export const svg = (selector, ...parts) => build((name) => document.createElementNS(SVG, name), selector, parts);

export function fill(node, ...children) {
  node.replaceChildren(...present(children));
}

/** Leaves an unchanged node alone, so that a selection in it survives. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

const drawnFrom = new WeakMap();

/** Redraws only when `data` has changed, and gives the focus back to the control with the same data-key. */
export function redraw(node, data, draw) {
  const key = JSON.stringify(data);
  if (drawnFrom.get(node) === key) return;
  drawnFrom.set(node, key);
  const focused = node.contains(document.activeElement) && document.activeElement.dataset.key;
  fill(node, draw());
  if (focused) node.querySelector(`[data-key="${CSS.escape(focused)}"]`)?.focus();
}

export const field = (label, input, note) => el("label.field", el("span", label), input, note && el("small", note));
export const problem = (message) => el("p.banner.alarm", { role: "alert" }, message);
export const quiet = (...text) => el("p.quiet", ...text);
export const panel = (title, ...children) => el("section.panel", el("h2", title), ...children);

/** `level` is alarm, warning or note. Each has a shape of its own in the style sheet, so colour is never alone. */
export const badge = (level, text) => el(`span.badge.${level}`, text);

/** `options` are values, or [value, label] pairs. */
export function select(options, chosen, onchange) {
  const pairs = options.map((option) => (Array.isArray(option) ? option : [option, option]));
  const items = pairs.map(([value, label]) => el("option", { value, selected: `${value}` === `${chosen}` }, label));
  return el("select", { onchange }, items);
}

export const numberInput = (value, attributes = {}) =>
  el("input", { type: "number", step: "any", value, ...attributes });

/** A heading that begins with # is of a column of numbers. A row is a list of cells' contents. */
export function table(headings, rows) {
  const kind = (i) => (headings[i].startsWith("#") ? ".number" : "");
  const head = headings.map((text, i) => el(`th${kind(i)}`, { scope: "col" }, text.replace(/^#/, "")));
  const body = rows.map((row) =>
    el(
      "tr",
      row.map((cell, i) => (i ? el(`td${kind(i)}`, cell) : el(`th${kind(i)}`, { scope: "row" }, cell))),
    ),
  );
  return el("table", el("thead", el("tr", head)), el("tbody", body));
}

let toastTimer = 0;

export function toast(message) {
  const node = document.getElementById("toast");
  node.textContent = message;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => node.replaceChildren(), Math.max(6000, 150 * message.length));
}

/** An event handler that shows what went wrong in `place`, and ignores clicks while it is at work. */
export function attempt(place, work) {
  let busy = false;
  return async (event) => {
    event?.preventDefault();
    if (busy) return;
    busy = true;
    fill(place);
    try {
      await work(event);
    } catch (error) {
      if (error.name !== "AbortError") fill(place, problem(error.message));
    } finally {
      busy = false;
    }
  };
}

export function saveAs(name, content) {
  const href = URL.createObjectURL(new Blob([content]));
  el("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 10_000);
}
