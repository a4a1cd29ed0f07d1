// The small parts that every section uses to say how something stands.

import { h } from "./dom.js";

export const MARKS = { alarm: "▲", warning: "◆", note: "●" }; // so that no level is told by its colour alone

/** Describe a short state, marked by its level if it has one. */
export function badge(text, level) {
  return h("span", { class: `badge ${level ?? ""}` }, level && h("i", { "aria-hidden": "true" }, MARKS[level]), text);
}

/** Describe a message, in which a command stands between backticks. */
export function withCode(text) {
  return text.split("`").map((part, place) => (place % 2 ? h("code", null, part) : part));
}

/** Return the limits that matter first, if the list is so long that it scrolls. A short one keeps its order. */
export function bindingFirst(limits, matters) {
  return limits.length > 10 ? limits.toSorted((a, b) => matters(b) - matters(a)) : limits;
}

/** Describe a chart's key: pairs of a line's class and its meaning. */
export function key(...entries) {
  const entry = ([style, meaning]) => h("li", null, h("i", { class: style }), meaning);
  return h("ul", { class: "key", "aria-label": "Key" }, entries.filter(Boolean).map(entry));
}

/** Return the points of an SVG line through values that are spread evenly over a width. */
export function points(values, width, y) {
  const half = (pixels) => Math.round(2 * pixels) / 2; // a finer change would only have the line painted again
  return values.map((value, place) => `${half((width * place) / Math.max(values.length - 1, 1))},${half(y(value))}`);
}
