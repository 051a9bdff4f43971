// Nothing is changed without a confirmation that says what will change.

import { attempt, el, fill, toast } from "./dom.js";

function open(title) {
  const body = el("div");
  const dialog = el("dialog", { "aria-label": title, onclose: () => dialog.remove() }, el("h2", title), body);
  document.body.append(dialog);
  dialog.showModal();
  return [dialog, body];
}

function confirmation(dialog, { what, verb = "Confirm", act, warnings = [] }, back) {
  const errors = el("div");
  const onsubmit = attempt(errors, async () => {
    if (warnings.length) return askAgain(dialog, form, warnings, act, back);
    const outcome = await act();
    dialog.close();
    toast(outcome);
  });
  const cancel = el("button", { onclick: back ?? (() => dialog.close()) }, back ? "Back" : "Cancel");
  const form = el(
    "form",
    { onsubmit },
    what,
    errors,
    el("footer", cancel, el("button.primary", { type: "submit" }, verb)),
  );
  return [form, cancel];
}

/** Its button is out of use at first, so that neither a double click nor habit confirms a doubtful change. */
function askAgain(dialog, form, warnings, act, back) {
  const isMeant = el("input", { type: "checkbox" });
  const what = [
    warnings.map((warning) => el("p.banner.warning", { role: "alert" }, warning)),
    el("label", isMeant, " I have read this, and I mean it"),
  ];
  const [again, cancel] = confirmation(dialog, { what, verb: "Apply anyway", act }, back);
  const apply = again.querySelector("[type=submit]");
  apply.disabled = true;
  isMeant.onchange = () => {
    apply.disabled = !isMeant.checked;
  };
  form.replaceWith(again);
  cancel.focus();
}

/**
 * `change` is {what, verb, act, warnings}: `act` makes the change and returns words on its outcome.
 * With any `warnings`, a second question follows the first.
 * The focus starts on the way out, so that a second Enter confirms nothing.
 */
export function confirmChange(title, change) {
  const [dialog, body] = open(title);
  const [form, cancel] = confirmation(dialog, change);
  fill(body, form);
  cancel.focus();
}

/** A form, and then the confirmation of the change that `review` makes of it. `review` throws to refuse. */
export function editThenConfirm(title, fields, review, extraButton) {
  const [dialog, body] = open(title);
  const errors = el("div");
  const edit = () => {
    fill(body, form);
    const first = form.querySelector("input, select");
    first?.focus();
    first?.select?.();
  };
  const onsubmit = attempt(errors, async () => {
    const [step, back] = confirmation(dialog, await review(), edit);
    fill(body, step);
    back.focus();
  });
  const cancel = el("button", { onclick: () => dialog.close() }, "Cancel");
  const footer = el("footer", extraButton, cancel, el("button.primary", { type: "submit" }, "Review"));
  const form = el("form", { onsubmit }, fields, errors, footer);
  edit();
}
