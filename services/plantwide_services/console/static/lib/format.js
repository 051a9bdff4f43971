// Numbers and times as they are shown.

export const NONE = "–";

export function number(value, digits = 6) {
  if (typeof value !== "number") return NONE;
  const rounded = Number(value.toPrecision(digits));
  return rounded && Math.abs(rounded) < 1e-4 ? rounded.toExponential() : String(rounded);
}

export const amount = (value, unit, digits) => (value == null ? NONE : `${number(value, digits)} ${unit ?? ""}`.trim());

/** With decimals that suit the tag's size, so that the digits of a live value stay in their columns. */
export function reading(value, tag) {
  if (typeof value !== "number") return NONE;
  const size = Math.max(...[tag.low, tag.high, tag.setpoint, tag.value].map((each) => Math.abs(each ?? 0)));
  if (size >= 1e7 || (size > 1e-10 && size < 0.01)) return value.toExponential(2);
  const magnitude = size > 1e-10 ? Math.floor(Math.log10(size)) : 0;
  return value.toFixed(Math.max(magnitude < 0 ? 3 - magnitude : 4 - magnitude, 0)).replace(/^-(?=[0.]+$)/, "");
}

export function percent(share) {
  if (share > 0 && share < 0.001) return "< 0.1 %";
  return `${Math.floor(share * 1000 + 1e-9) / 10} %`;
}

export function age(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}

/** In the browser's time zone, with the year first. */
export const moment = (iso) => (iso ? new Date(iso).toLocaleString("sv-SE") : NONE);
export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
