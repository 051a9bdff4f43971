// A text area with line numbers, and faults marked at their lines.

import { el, fill, setText } from "../lib/dom.js";

const LINE_PX = 18; // as in the style sheet

export function editor(label, readonly, onEdit) {
  const area = el("textarea", {
    "aria-label": label,
    readonly,
    spellcheck: "false",
    wrap: "off",
    autocapitalize: "off",
  });
  const [numbers, marks, list] = [el("pre", { "aria-hidden": "true" }), el("div.marks"), el("ul.faults")];
  const behind = el("div.behind", numbers, marks);
  let lineCount = 0;

  function renumber() {
    const lines = area.value.split("\n").length;
    if (lines !== lineCount) fill(marks); // the lines have shifted under them
    if (lines !== lineCount) setText(numbers, Array.from({ length: lines }, (_, i) => i + 1).join("\n"));
    lineCount = lines;
  }

  function goTo(line) {
    const lines = area.value.split("\n");
    const start = lines.slice(0, line - 1).reduce((sum, text) => sum + text.length + 1, 0);
    area.focus();
    area.setSelectionRange(start, start + (lines[line - 1]?.length ?? 0));
    area.scrollTo(0, (line - 1) * LINE_PX - area.clientHeight / 3);
  }

  function showFaults(faults) {
    const mark = ({ line }) => {
      const node = el("div", { "data-line": line }, "▲");
      node.style.top = `${(line - 1) * LINE_PX}px`;
      return node;
    };
    const item = ({ line, path, message }) =>
      el(
        "li",
        line && el("button.small", { onclick: () => goTo(line) }, `Line ${line}`),
        path && el("code", path),
        message,
      );
    const placed = faults.filter((fault) => fault.line);
    fill(marks, placed.map(mark));
    fill(list, faults.map(item));
    if (placed.length) area.scrollTo(0, (placed[0].line - 1) * LINE_PX - area.clientHeight / 3);
  }

  area.onscroll = () => {
    behind.style.top = `${-area.scrollTop}px`;
  };
  area.oninput = () => {
    renumber();
    onEdit();
  };
  return {
    nodes: [el("div", { "aria-live": "polite" }, list), el("div.editor", behind, area)],
    showFaults,
    text: () => area.value,
    setText(text) {
      area.value = text;
      renumber();
      showFaults([]);
    },
  };
}
