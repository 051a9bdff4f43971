// "Why is it moving?", for the latest cycle or any before it.

import { get } from "../lib/api.js";
import { el, field, fill, numberInput, panel, quiet, table } from "../lib/dom.js";
import { amount } from "../lib/format.js";
import { follower } from "../lib/poll.js";

const DRIVERS = {
  none: "–",
  "own limit": "Its own limit",
  "cv limit": "A CV's limit",
  constraint: "A constraint",
  setpoint: "Setpoints",
  balance: "A balance",
  cost: "Cost",
  "step test": "A step test",
  wish: "Its resting value or external target",
  "plant-wide target": "Plant-wide target",
  free: "Nothing binding",
};
const PRICES = "These rates hold for small changes, at steady state, until another limit takes over.";

function withTagInBold({ tag, text }) {
  const words = text.split(" ");
  const at = words.indexOf(tag);
  return words.map((word, i) => [i === at ? el("strong", word) : word, " "]);
}

function describe(explanation, live, words) {
  const matches = (each) => `${each.tag} ${each.text ?? each.reasons}`.toLowerCase().includes(words);
  const several = Object.keys(live.structure.controllers).length > 1;
  const sentences = (items, none) => {
    const found = items.filter(matches);
    const item = (each) => el("li", withTagInBold(each), several && el("span.quiet", ` (${each.controller})`));
    return found.length ? el("ul.sentences", found.map(item)) : quiet(items.length ? "None matches." : none);
  };
  const mvs = explanation.mvs
    .filter(matches)
    .map((mv) => [
      [mv.tag, several && el("small", mv.controller)],
      mv.action,
      DRIVERS[mv.driver] ?? mv.driver,
      [el("div", mv.reasons[0]), el("div.quiet", mv.reasons.slice(1).join(" "))],
    ]);
  const when = `Cycle ${explanation.cycle}, at ${amount(explanation.time, live.state.time_unit)}. `;
  return [
    el("p.lead", el("strong", when), explanation.summary),
    explanation.notes.map((note) => el("p.banner.note", note)),
    el(
      "div.columns.wide-first",
      panel("What drives each MV", table(["MV", "This cycle", "Driven by", "Why"], mvs)),
      el(
        "div",
        panel("What was given up", sentences(explanation.given_up, "Nothing.")),
        panel(
          "What relaxing a limit would be worth",
          sentences(explanation.limits, "The targets stand on no limit."),
          explanation.limits.length > 0 && quiet(PRICES),
        ),
      ),
    ),
  ];
}

export function showWhy({ root, query, live }) {
  let pinned = /^\d+$/.test(query.get("cycle")) ? Number(query.get("cycle")) : null;
  let explanation = null;
  const [errors, body] = [el("div"), el("div.explanation")];
  const wanted = () => pinned ?? live.state.cycle;
  const cycle = numberInput(pinned, { min: 0, step: 1, onchange: () => pin(cycle.valueAsNumber) });
  const following = el("input", { type: "checkbox", onchange: () => pin(following.checked ? null : wanted()) });
  const search = el("input", { type: "search", placeholder: "Find a tag", "aria-label": "Find a tag" });

  function draw() {
    const lists = () => [...body.querySelectorAll(".sentences")];
    const scrolled = lists().map((list) => list.scrollTop);
    fill(body, explanation && describe(explanation, live, search.value.trim().toLowerCase()));
    for (const [i, list] of lists().entries()) list.scrollTop = scrolled[i] ?? 0;
  }

  const update = follower(errors, wanted, async () => {
    const n = wanted();
    following.checked = pinned == null;
    if (n == null) return fill(body, quiet("No cycle has run yet."));
    explanation = await get(`${live.route}/cycles/${n}/explanation`);
    if (document.activeElement !== cycle) cycle.value = n;
    draw();
  });

  function pin(n) {
    pinned = Number.isFinite(n) ? Math.min(Math.max(Math.round(n), 0), live.state.cycle ?? 0) : null;
    following.checked = pinned == null;
    history.replaceState(null, "", live.link("why", pinned == null ? null : { cycle: pinned }));
    update();
  }

  search.oninput = draw;
  const step = (by, label) => el("button", { onclick: () => pin(wanted() + by) }, label);
  const follow = el("label", following, " Follow the latest cycle");
  root.append(
    el(
      "div.tools.inline",
      field("Cycle", cycle),
      step(-1, "Earlier"),
      step(1, "Later"),
      follow,
      el("span.spacer"),
      search,
    ),
    errors,
    body,
  );
  live.follow(update);
}
