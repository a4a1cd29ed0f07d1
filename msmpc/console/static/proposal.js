// What `run --adapt` is doing, and the design that it proposes beside the present one.

import { sentence } from "./api.js";
import { askToChange } from "./changes.js";
import { button, h, render, table } from "./dom.js";
import { duration, extent, number } from "./format.js";
import { key, points, withCode } from "./marks.js";
import { mayOperate } from "./state.js";

const [WIDTH, HEIGHT] = [200, 70];
const MOST_RESPONSES = 12; // those that differ most
const PHASES = {
  watching: "It is watching for a change in the plant.",
  exciting: "It is moving the inputs a little, to learn how the plant has changed.",
  designing: "It is making a new design.",
  comparing: "It is comparing a new design with the present one on fresh data.",
  proposed: "A new design waits for an operator's answer.",
  probation: "A new design is in force, on probation.",
};

export function paintProposal({ adaptation, design }) {
  document.getElementById("proposal").hidden = !adaptation;
  if (!adaptation) return;
  const { phase, detuned, last, proposal } = adaptation;
  const gentler = detuned ? " A gentler copy of the design is in force for now." : "";
  render(
    "proposal-body",
    h("p", null, `${PHASES[phase] ?? `${sentence(phase)}.`}${gentler}`),
    last && !proposal && h("p", { key: "last" }, withCode(sentence(last.reason))),
    proposal && comparison(proposal, design),
  );
}

function comparison({ file, fingerprint, grade, verdict, error_ratio: ratio, responses }, design) {
  const rows = [
    ["Design", design, file],
    ["Prediction error on fresh data", "100 %", ratio == null ? "" : `${Math.round(100 * ratio)} %`],
    ["Grade", "", grade],
    ["Verdict of verify", "", verdict],
  ];
  const ask = (question, effect, answer) => () => askToChange(question, [effect], "proposal", { answer, fingerprint });
  const shown = responses.toSorted((a, b) => difference(b) - difference(a)).slice(0, MOST_RESPONSES);
  return [
    table(
      "Proposal",
      ["Figure", "Present", "Proposed"],
      rows.map((row) => [row[0], row]),
    ),
    h("h3", null, "Step responses"),
    key(["value", "present"], ["future", "proposed"]),
    h("div", { key: "responses", class: "responses" }, shown.map(response)),
    mayOperate() &&
      h(
        "div",
        { key: "answers", class: "row" },
        button("Accept", ask("Accept the proposal?", `${file} takes over from the present design.`, "accept"), {
          class: "primary",
        }),
        button("Reject", ask("Reject the proposal?", "The present design goes on.", "reject")),
      ),
  ];
}

function difference({ present, proposed }) {
  const [low, high] = extent(0, present, proposed);
  return extent(present.map((value, place) => Math.abs(value - proposed[place])))[1] / (high - low || 1);
}

function response({ input, output, seconds, present, proposed }) {
  const [low, high] = extent(0, present, proposed);
  const y = (value) => 2 + ((HEIGHT - 4) * (high - value)) / (high - low || 1);
  const line = (values, style) => h("polyline", { class: style, points: points(values, WIDTH, y).join(" ") });
  const ends = [present, proposed].map((values) => number(values.at(-1), high - low));
  return h(
    "figure",
    null,
    h("figcaption", null, h("b", null, `${input} → ${output}`)),
    h(
      "svg",
      { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, "aria-hidden": "true" },
      h("line", { class: "grid", x2: WIDTH, y1: y(0), y2: y(0) }),
      [line(present, "value"), line(proposed, "future")],
    ),
    h("small", null, `After ${duration(seconds.at(-1))}: ${ends[0]}, proposed ${ends[1]}`),
  );
}
