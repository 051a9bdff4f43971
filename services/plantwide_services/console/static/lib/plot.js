// Plotly, loaded on first use, in the console's greys.

import { el, svg } from "./dom.js";

const INK = "#1d2329";
const GREY = "#6b747c";
const LINES = {
  value: { color: INK, width: 1.6 },
  measured: { color: "#98a0a7", width: 1.4 },
  model: { color: INK, width: 1.2 },
  command: { color: "#b0560c", width: 1.6, dash: "4px,2px" },
  plan: { color: "#2f5d8a", width: 2, dash: "5px,3px" },
  target: { color: GREY, width: 1.6, dash: "2px,3px" },
  setpoint: { color: GREY, width: 1.2, dash: "9px,3px,2px,3px" },
  limit: { color: "#b3b9bf", width: 3 },
};
const MARK_LABEL = { yref: "paper", y: 1, yanchor: "top", xanchor: "left", showarrow: false, bgcolor: "#fff" };
let loading = null;

function plotly() {
  loading ??= new Promise((resolve, reject) => {
    const onerror = () => {
      loading = null;
      reject(new Error("The chart library could not be loaded."));
    };
    document.head.append(el("script", { src: "static/plotly.min.js", onload: () => resolve(window.Plotly), onerror }));
  });
  return loading;
}

/** Plotly reads tags and templates in its labels; this keeps users' words as they are. */
const asText = (text) => text.replace(/[&<>%]/g, (character) => `&#${character.charCodeAt(0)};`);

/** `style` is a key of LINES. */
export function line(style, name, x, y, unit, stepped = false) {
  return {
    x,
    y,
    name: asText(name),
    mode: x.length === 1 ? "markers" : "lines",
    marker: { color: LINES[style].color },
    line: { ...LINES[style], shape: stepped ? "hv" : "linear" },
    hovertemplate: `${asText(name)}: %{y:.5g} ${asText(unit ?? "")}<extra></extra>`,
  };
}

/** Fits the data, with the limits that are near it. A far limit would flatten the curve. */
export function rangeOf(values, limits) {
  const known = values.filter((value) => value != null);
  if (!known.length) return undefined;
  let [low, high] = [Math.min(...known), Math.max(...known)];
  const width = Math.max(high - low, 0.004 * Math.max(...[low, high, ...limits].map(Math.abs))) || 0.01;
  const near = limits.filter((limit) => limit > low - width / 2 && limit < high + width / 2);
  [low, high] = [Math.min(low, ...near), Math.max(high, ...near)];
  const margin = 0.08 * width + Math.max(width - (high - low), 0) / 2;
  return [low - margin, high + margin];
}

/** `entries` are [style, name] pairs. */
export function legend(entries) {
  const sample = ({ color, width, dash }) =>
    svg(
      "svg",
      { width: 22, height: 8, "aria-hidden": "true" },
      svg("path", { d: "M0 4H22", stroke: color, "stroke-width": width, "stroke-dasharray": dash }),
    );
  return el(
    "p.legend",
    entries.map(([style, name]) => el("span", sample(LINES[style]), name)),
  );
}

/**
 * A chart that frees what Plotly holds when `signal` ends it.
 * Options of draw: timeUnit, xRange, yRange, now, and marks, which are {x, text}.
 */
export function chart(label, signal, onPick) {
  const node = el("div.chart", { role: "img", "aria-label": label });
  const resized = new ResizeObserver(() => node.data && node.offsetParent && window.Plotly.Plots.resize(node));
  signal.addEventListener("abort", () => {
    resized.disconnect();
    window.Plotly?.purge(node);
  });
  async function draw(traces, { timeUnit, xRange, yRange, now, marks = [] }) {
    const Plotly = await plotly();
    if (signal.aborted) return;
    const first = !node.data;
    const axis = { gridcolor: "#e6e8ea", zeroline: false, fixedrange: true, exponentformat: "e" };
    const future = { type: "rect", yref: "paper", x0: now, x1: xRange?.[1], y0: 0, y1: 1, layer: "below" };
    const layout = {
      margin: { l: 54, r: 10, t: 4, b: 20 },
      font: { family: getComputedStyle(node).fontFamily, size: 11, color: "#4d565e" },
      paper_bgcolor: "rgba(0,0,0,0)",
      plot_bgcolor: "#fff",
      showlegend: false,
      hovermode: "x unified",
      xaxis: { ...axis, range: xRange, ticksuffix: ` ${asText(timeUnit)}`, nticks: 7 },
      yaxis: { ...axis, range: yRange, nticks: 5, ticksuffix: " " },
      shapes: [
        ...(now == null ? [] : [{ ...future, fillcolor: "rgba(60,80,100,0.07)", line: { width: 0 } }]),
        ...marks.map(({ x }) => ({ type: "line", yref: "paper", x0: x, x1: x, y0: 0, y1: 1, line: LINES.model })),
      ],
      annotations: marks.map(({ x, text }) => ({ ...MARK_LABEL, x, text: asText(text) })),
    };
    await Plotly.react(node, traces, layout, { displayModeBar: false });
    if (first) resized.observe(node);
    if (first && onPick) node.on("plotly_click", (event) => onPick(event.points[0].x));
  }
  return { node, draw };
}

/** A small curve with its zero line, for tables of many. */
export function sparkline(x, y, label) {
  const [low, high] = [Math.min(0, ...y), Math.max(0, ...y)];
  const down = (value) => (38 - (36 * (value - low)) / (high - low || 1)).toFixed(1);
  const points = y.map((value, i) => `${((100 * x[i]) / (x.at(-1) || 1)).toFixed(1)},${down(value)}`);
  return svg(
    "svg.sparkline",
    { viewBox: "0 0 100 40", preserveAspectRatio: "none", role: "img", "aria-label": label },
    svg("path.zero", { d: `M0 ${down(0)}H100` }),
    svg("polyline", { points: points.join(" ") }),
  );
}
