// The latency of the steps against their budget, and the slowest of them.

import { h, render, scrolling, table } from "./dom.js";
import { count, duration } from "./format.js";

const HEIGHT = 84; // of the bars, in pixels

export function paintTiming({ timing }) {
  const { steps, missed, budget, latency, histogram, slowest, dropped } = timing;
  const lost = Object.entries(dropped).map(([cause, messages]) => `${count(messages)} ${cause}`);
  const facts = [
    ["Median", duration(latency?.median)],
    ["p99", duration(latency?.p99)],
    ["Worst", duration(latency?.max)],
    ["Budget", duration(budget)],
    ["Missed", `${count(missed)} of ${count(steps)}`],
    ...(lost.length ? [["Dropped messages", lost.join(", ")]] : []),
  ];
  const rows = slowest.map(({ n, k, waited_s, latency_s, solve_s, status, text }) => [
    n,
    [`step ${count(k)}`, duration(waited_s || null), duration(latency_s), duration(solve_s), status, text],
  ]);
  const times = ["Waited", "Latency", "Solve"].map((title) => [title, "number"]);
  const columns = ["Step", ...times, ["Status", "apart"], "Cause"];
  render(
    "timing-body",
    h(
      "dl",
      { class: "figures" },
      facts.map(([title, text]) => h("div", null, h("dt", null, title), h("dd", { class: "reading" }, text))),
    ),
    histogram?.counts.length > 0 && bars(histogram, budget),
    rows.length > 0 && scrolling(table("Slowest steps", columns, rows, "cards")),
  );
}

/** Describe the histogram. Both axes are logarithmic, so that a single slow step shows. */
function bars({ edges_s: edges, counts }, budget) {
  const first = Math.floor(Math.log10(Math.min(edges[0], budget)));
  const last = Math.ceil(Math.log10(1.5 * Math.max(edges.at(-1), budget)));
  const share = (seconds) => 4 + (92 * (Math.log10(seconds) - first)) / (last - first);
  const x = (seconds) => `${share(seconds)}%`;
  const tallest = Math.log1p(Math.max(...counts));
  const bar = (steps, place) => {
    const [from, to, height] = [edges[place], edges[place + 1], (HEIGHT * Math.log1p(steps)) / tallest];
    const attributes = { class: from >= budget ? "over" : "part", x: x(from), width: `${share(to) - share(from)}%` };
    const title = h("title", null, `${count(steps)} from ${duration(from)} to ${duration(to)}`);
    return steps > 0 && h("rect", { ...attributes, y: 16 + HEIGHT - height, height }, title);
  };
  const every = Math.ceil((last - first) / 6);
  const decades = Array.from({ length: last - first + 1 }, (_, place) => 10 ** (first + place)).filter(
    (_, place) => place % every === 0,
  );
  const upright = (seconds, style) =>
    h("line", { class: style, x1: x(seconds), x2: x(seconds), y1: 16, y2: 16 + HEIGHT });
  return h(
    "svg",
    { class: "histogram", role: "img", "aria-label": "Histogram of the latency, against the budget" },
    decades.map((seconds) => [
      upright(seconds, "grid"),
      h("text", { x: x(seconds), y: HEIGHT + 32 }, duration(seconds)),
    ]),
    counts.map(bar),
    upright(budget, "limit"),
    h("text", { x: x(budget), y: 11 }, "budget"),
  );
}
