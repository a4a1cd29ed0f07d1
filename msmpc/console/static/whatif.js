// Trying the typed values from the live state, beside the present course. Nothing reaches the loop.

import { post, reason, sentence } from "./api.js";
import { Chart } from "./chart.js";
import { button, h, render, scrolling, table } from "./dom.js";
import * as draft from "./draft.js";
import { clock, duration, extent, number, signed } from "./format.js";
import { badge, key, withCode } from "./marks.js";
import { changed, state } from "./state.js";

const MOST_CHARTS = 6; // of the signals that would change most
const FRESH_MS = 60000; // for which a result counts at least, however soon the plant has run past its end

const section = document.getElementById("what-if");
let charts = [];
let chosen = null; // the id of the setting in the form
let trial = null; // the lines that were tried, and then the result or the error

export function paintWhatIf(view) {
  section.hidden = view.kind !== "live";
  if (section.hidden) return;
  const settings = draft
    .allSettings(view)
    .sort((a, b) => b.label.startsWith("Set-point") - a.label.startsWith("Set-point"));
  settings.push(draft.modeSetting(view));
  const setting = settings.find(({ id }) => id === chosen) ?? settings[0];
  const onchange = (event) => ((chosen = event.target.value), changed());
  const oninput = (event) => draft.type(setting, event.target.value);
  const options = settings.map(({ id, label }) => h("option", { key: id, value: id }, label));
  const outdated = trialStanding(view);
  section.classList.toggle("outdated", Boolean(outdated));
  const placeholder = setting.group === "mode" ? "auto or track" : setting.withdrawn;
  render(
    "what-if-body",
    h(
      "form",
      { class: "row", onsubmit: (event) => (event.preventDefault(), tryDraft()) },
      h("label", { for: "setting" }, "Setting"),
      h("select", { id: "setting", value: setting.id, onchange }, options),
      h("label", null, "Value ", h("input", { class: "wide", value: draft.textOf(setting), placeholder, oninput })),
      h("button", null, "Try"),
      trial && button("Close", () => finish(null)),
    ),
    h(
      "div",
      { role: "status" },
      outdated && h("p", { key: "outdated" }, badge("Outdated", "note"), ` ${outdated} Try again.`),
      trial
        ? outcome(trial)
        : h("p", { class: "quiet" }, "Try any values before you apply them. It never touches the loop."),
    ),
    trial?.result && chartKey(trial.result),
  );
  render("what-if-table", trial?.result && comparison(trial.result));
  for (const chart of charts) chart.refit();
}

/** Return why the result on the page no longer tells what the typed values would do now, or "" if it does. */
export function trialStanding(view) {
  if (!trial?.result) return "";
  if (basisOf(view) !== trial.basis) return "The loop has been changed since.";
  const typed = JSON.stringify(draft.typed());
  if (typed !== trial.typed) return "The typed values are no longer these.";
  const isPast = view.t > trial.result.times.at(-1) && Date.now() - trial.made > FRESH_MS;
  return isPast ? "The plant has run past its end." : "";
}

/** Return what a what-if's present course rests on. */
function basisOf({ identity, mode, shutdown, changes }) {
  const change = changes.findLast(({ refused }) => !refused);
  return JSON.stringify([identity, mode, shutdown, change?.n, change?.text]);
}

/** Try the values that have been typed, and show the result. */
export async function tryDraft() {
  if (trial && !trial.result && !trial.error) return;
  const lines = draft.lines(state.view);
  const begun = { lines, basis: basisOf(state.view), typed: JSON.stringify(draft.typed()), made: Date.now() };
  chosen = draft.newest() ?? chosen;
  finish(begun);
  if (!section.contains(document.activeElement)) section.focus({ preventScroll: true });
  let ended;
  try {
    if (!lines.length) throw new RangeError("Type a new value first, here or in the overview.");
    const { parameters, mode, dither } = draft.request();
    if (Object.keys(dither).length) throw new RangeError("Dither is random, and cannot be tried. Leave it out.");
    ended = { ...begun, parameters, result: await post("what-if", { parameters, mode }) };
  } catch (error) {
    ended = { lines, error: error instanceof RangeError ? error.message : reason(error) };
  }
  if (trial !== begun) return;
  finish(ended);
  section.scrollIntoView({ block: "nearest" });
}

function finish(newTrial) {
  trial = newTrial;
  for (const chart of charts) chart.remove();
  changed();
  charts = trial?.result ? drawCharts(trial.result) : [];
}

function outcome({ lines, result, error }) {
  if (error) return h("p", null, badge("Refused", "warning"), " ", withCode(error));
  if (!result) return h("p", { class: "quiet" }, "Simulating…");
  const tried = h(
    "p",
    null,
    h("strong", null, lines.join("; ")),
    h("span", { class: "quiet" }, `, from the state at ${clock(result.t)}`),
  );
  const warnings = result.warnings.map((text) =>
    h("p", null, badge("Warning", "warning"), " ", withCode(sentence(text))),
  );
  return h("div", { class: "tried" }, tried, h("p", null, withCode(result.text)), warnings);
}

function scaleOf({ present, low, high }, name) {
  const [least, most] = extent(present[name], low[name], high[name]);
  return most - least;
}

function comparison(result) {
  const { present, changed: tried, low, high, times } = result;
  const rows = namesOf(result).map((name) => {
    const [now, then, scale] = [present[name].at(-1), tried[name].at(-1), scaleOf(result, name)];
    const band = `${number(low[name]?.at(-1), scale)} to ${number(high[name]?.at(-1), scale)}`;
    return [name, [name, number(now, scale), number(then, scale), signed(then - now, scale), band]];
  });
  const columns = [
    "Signal",
    ...["Present course", "With the change", "Difference", "Band"].map((title) => [title, "number"]),
  ];
  return scrolling(table(`After ${duration(times.at(-1) - result.t)}`, columns, rows, "cards"));
}

function chartKey({ level }) {
  return key(
    ["value", "present course"],
    ["future", "with the change"],
    ["band", `its ${100 * level} % band`],
    ["limit", "limit"],
  );
}

function namesOf({ changed: tried }) {
  return state.view.signals.map(({ name }) => name).filter((name) => Object.hasOwn(tried, name));
}

function drawCharts(result) {
  const { present, changed: tried, low, high } = result;
  const times = result.times.map((t) => t - result.t);
  const effect = (name) => {
    const differences = tried[name].map((value, place) => Math.abs(value - present[name][place]));
    return extent(differences)[1] / (scaleOf(result, name) || 1);
  };
  const most = new Set(
    namesOf(result)
      .sort((a, b) => effect(b) - effect(a))
      .slice(0, MOST_CHARTS),
  );
  const holder = document.getElementById("what-if-charts");
  const made = state.view.signals
    .filter(({ name }) => most.has(name))
    .map((signal) => {
      const stepped = signal.role === "input";
      const lines = [
        {},
        {},
        { label: "min", colour: "limit", dash: [8, 4] },
        { label: "max", colour: "limit", dash: [8, 4] },
        { label: "present", colour: "ink", stepped },
        { label: "changed", colour: "future", width: 2, stepped },
      ];
      return [signal, new Chart(holder, signal.name, { height: 120, lines, band: "band", group: "what-if" })];
    });
  for (const [signal, chart] of made) {
    const { name } = signal;
    const bound = (side) => times.map(() => triedBound(signal, side));
    const edge = (values) => values[name] ?? tried[name];
    const data = [times, edge(high), edge(low), bound("min"), bound("max"), present[name], tried[name]];
    chart.show(data, [0, times.at(-1)], (seconds) => (seconds ? `+${duration(seconds)}` : "0"));
  }
  return made.map(([, chart]) => chart);
}

/** Return a signal's bound as it was tried, or null if there is none or it is the design's unknown one. */
function triedBound(signal, side) {
  const { parameter, value = null } = signal[side] ?? {};
  return Object.hasOwn(trial.parameters, parameter) ? trial.parameters[parameter] : value;
}
