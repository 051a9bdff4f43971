// Draws the controllers in the order in which they run, with an arrow for each plan that one takes from another.

import { svg } from "../lib/dom.js";

const [WIDTH, HEIGHT, GAP, LANE, PAD] = [176, 100, 30, 24, 8];

const clipped = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);

/** Gives each arrow the innermost lane that is free along its whole length, the short arrows first. */
function inLanes(arrows) {
  const lanes = [];
  for (const arrow of arrows.toSorted((a, b) => Math.abs(a.x2 - a.x1) - Math.abs(b.x2 - b.x1))) {
    const span = [Math.min(arrow.x1, arrow.x2) - 6, Math.max(arrow.x1, arrow.x2) + 6];
    let lane = lanes.findIndex((taken) => taken.every(([from, to]) => span[1] < from || span[0] > to));
    if (lane < 0) lane = lanes.push([]) - 1;
    lanes[lane].push(span);
    arrow.lane = lane + 1;
  }
  return lanes.length;
}

/** Spreads the ends of the arrows along each box's edge, so that no two share a point. */
function withEnds(flows, order) {
  const arrows = flows.map((flow) => ({ ...flow, a: order.indexOf(flow.from), b: order.indexOf(flow.to) }));
  for (const box of order.keys()) {
    const reach = (arrow) => (arrow.a === box ? arrow.b : arrow.a) - box;
    const touching = arrows.filter(({ a, b }) => a === box || b === box);
    touching.sort((p, q) => Math.sign(reach(p)) - Math.sign(reach(q)) || reach(q) - reach(p));
    for (const [i, arrow] of touching.entries()) {
      arrow[arrow.a === box ? "x1" : "x2"] =
        PAD + box * (WIDTH + GAP) + 20 + ((WIDTH - 30) * (i + 1)) / (touching.length + 1);
    }
  }
  return arrows;
}

function box(x, y, width, height, name, lines, state) {
  const abnormal = state.failed ? "failed" : state.status === "off" ? "off" : "";
  const status = `${state.failed ? "▲ " : ""}${state.status ?? "no cycle yet"}`;
  return svg(
    `g.controller.${abnormal}`,
    { transform: `translate(${x} ${y})` },
    svg("title", [name, ...lines].join("\n")),
    svg("rect", { width, height, rx: 4 }),
    svg("text.name", { x: 10, y: 20 }, clipped(name, 18)),
    [...lines, status].map((text, i) => svg("text", { x: 10, y: 38 + 17 * i }, clipped(text, width / 7))),
  );
}

/** `flows` are {from, to, kind, tags}; `states` has each controller's {status, failed}. */
export function diagram(controllers, flows, states) {
  const order = Object.keys(controllers).filter((name) => controllers[name].level >= 0);
  order.sort((a, b) => controllers[a].level - controllers[b].level);
  const layer = Object.keys(controllers).find((name) => controllers[name].level < 0);
  const plans = flows.filter(({ from, to }) => order.includes(from) && order.includes(to));
  const isForward = ({ from, to }) => order.indexOf(from) < order.indexOf(to);
  const [above, below] = [plans.filter(isForward), plans.filter((flow) => !isForward(flow))].map((each) =>
    withEnds(each, order),
  );
  const top = (layer ? 70 : PAD) + LANE * inLanes(above) + 12;
  const [width, height] = [2 * PAD + order.length * (WIDTH + GAP) - GAP, top + HEIGHT + LANE * inLanes(below) + 12];

  const level = (arrow, edge, way) => edge + way * LANE * arrow.lane;
  const line = (edge, way) => (arrow) =>
    svg(`path.flow.${arrow.kind}`, { d: `M${arrow.x1} ${edge}V${level(arrow, edge, way)}H${arrow.x2}V${edge}` });
  const label = (edge, way) => (arrow) => {
    const text = arrow.tags.join(", ");
    const at = { x: (arrow.x1 + arrow.x2) / 2, y: level(arrow, edge, way) - 5 };
    return svg("text.label", at, clipped(text, Math.abs(arrow.x2 - arrow.x1) / 7), svg("title", text));
  };
  const guides = flows
    .filter(({ from, to }) => from === layer && order.includes(to))
    .map(({ to }) => svg("path.flow.target", { d: `M${PAD + order.indexOf(to) * (WIDTH + GAP) + 12} 56V${top}` }));
  const boxes = order.map((name, i) => {
    const { type, mvs, cvs, stands_in_for } = controllers[name];
    const kind = stands_in_for ? `fallback of ${stands_in_for}` : `${type} MPC`;
    const lines = [kind, `MVs ${mvs.join(", ")}`, `CVs ${cvs.join(", ")}`];
    return box(PAD + i * (WIDTH + GAP), top, WIDTH, HEIGHT, name, lines, states[name] ?? {});
  });
  const head = { id: "head", viewBox: "0 0 8 8", refX: 8, refY: 4, markerWidth: 6, markerHeight: 6, orient: "auto" };
  return svg(
    "svg.diagram",
    { width, height, role: "img", "aria-label": "The controllers and the plans that they exchange" },
    svg("marker", head, svg("path", { d: "M0 0L8 4L0 8z" })),
    [guides, above.map(line(top, -1)), below.map(line(top + HEIGHT, 1))],
    [above.map(label(top, -1)), below.map(label(top + HEIGHT, 1))],
    layer && box(PAD, PAD, width - 2 * PAD, 48, layer, [], states[layer] ?? {}),
    boxes,
  );
}
