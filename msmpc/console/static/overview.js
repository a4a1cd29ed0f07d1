// The operator's tables: each output and input with its value, future, settings and state, and the limits.

import { askToApply } from "./changes.js";
import { h, render, scrolling, table } from "./dom.js";
import * as draft from "./draft.js";
import { duration, exact, extent, number, percent } from "./format.js";
import { badge, bindingFirst, points } from "./marks.js";
import { isStale, mayOperate } from "./state.js";

const [WIDTH, HEIGHT] = [64, 26]; // of the small picture of a signal's future

const scales = new Map();

export function paintOverview(view) {
  const withRole = (role) => view.signals.filter((signal) => signal.role === role);
  const live = view.kind === "live";
  const steps = view.horizon;
  const future = (title) =>
    live
      ? [
          [steps ? `${title}, ${duration(steps * view.period)}` : title, "future"],
          ["Target", "number"],
        ]
      : [];
  const bounds = [
    ["Min", "number set"],
    ["Max", "number set"],
    ["State", "state"],
  ];
  const row = (settings) => (signal) => [
    signal.name,
    [signal.name, value(signal), ...(live ? ahead(signal) : []), ...settings(signal), stateOf(signal)],
  ];
  const fields = (signal, ...keys) => keys.map((key) => signalField(signal, key));
  const disturbances = withRole("disturbance").map((signal) => [
    signal.name,
    [signal.name, value(signal), stateOf(signal)],
  ]);
  render(
    "overview-body",
    h("p", { class: "mode" }, "Mode ", choice(draft.modeSetting(view), ["auto", "track"])),
    table(
      "Outputs",
      ["Output", ["Value", "number"], ...future("Predicted"), ["Set-point", "number set"], ...bounds],
      withRole("output").map(row((signal) => fields(signal, "setpoint", "min", "max"))),
      "signals cards",
    ),
    table(
      "Inputs",
      ["Input", ["Value", "number"], ...future("Planned"), ["Mode, manual value", "number set"], ...bounds],
      withRole("input").map(row((signal) => [inputMode(signal), ...fields(signal, "min", "max")])),
      "signals cards",
    ),
    disturbances.length > 0 &&
      table("Disturbances", ["Disturbance", ["Value", "number"], ["State", "state"]], disturbances, "narrow"),
    view.limits.length > 0 && limits(view.limits),
  );
}

/** Return about how far a signal ranges, which decides its decimals. They stay as they are while it is about right. */
function scaleOf({ name, min, max, setpoint, band, value }) {
  const [low, high] = extent(min?.value, max?.value, setpoint?.value);
  const last = scales.get(name);
  const size = 10 * band.at(-1) || last || high - low || Math.abs(high || value) / 3;
  if (!(size > last / 3 && size < 3 * last)) scales.set(name, size);
  return scales.get(name);
}

function value(signal) {
  return h("b", { class: signal.old ? "reading quiet" : "reading" }, number(signal.value, scaleOf(signal)));
}

function stateOf({ state, level }) {
  return isStale() ? badge("Stale") : badge(state, level);
}

function ahead(signal) {
  const { future, target } = signal;
  const spelled = (each) => h("span", { class: "reading" }, number(each, scaleOf(signal)));
  return [h("span", { class: "ahead" }, future.length > 0 && picture(signal), spelled(future.at(-1))), spelled(target)];
}

/** Describe the course that a signal will take, with its band, between its limits. */
function picture({ future, band, min, max, setpoint }) {
  const [lower, upper] = [-1, 1].map((sign) => future.map((mean, place) => mean + sign * (band[place] ?? 0)));
  const [low, high] = extent(lower, upper, min?.value, max?.value, setpoint?.value);
  const y = (each) => (high > low ? 2 + ((HEIGHT - 4) * (high - each)) / (high - low) : HEIGHT / 2);
  const level = (given, style) =>
    given && h("line", { class: style, x2: WIDTH, y1: y(given.value), y2: y(given.value) });
  return h(
    "svg",
    { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, "aria-hidden": "true" },
    h("polygon", {
      class: "band",
      points: [...points(lower, WIDTH, y), ...points(upper, WIDTH, y).reverse()].join(" "),
    }),
    [level(min, "limit"), level(max, "limit"), level(setpoint, "setpoint")],
    h("polyline", { class: "future", points: points(future, WIDTH, y).join(" ") }),
  );
}

function signalField(signal, key) {
  const [given, setting] = [signal[key], draft.signalSetting(signal, key)];
  if (!given) return null;
  const mark = key === "setpoint" ? given.source : h("abbr", { title: `Set by the ${given.source}` }, "*");
  const editable = setting && mayOperate() && given.source !== "plant";
  return [
    given.source !== "design" && h("small", null, mark),
    editable ? field(setting) : h("span", null, exact(given.value)),
  ];
}

function field(setting) {
  return h("input", {
    "aria-label": setting.label,
    class: draft.isDrafted(setting) && "drafted",
    value: draft.textOf(setting),
    placeholder: setting.withdrawn,
    autocomplete: "off",
    spellcheck: "false",
    oninput: (event) => draft.type(setting, event.target.value),
    onkeydown: (event) => {
      if (event.key === "Escape") draft.type(setting, setting.present);
      if (event.key === "Enter") (event.preventDefault(), askToApply());
    },
  });
}

function choice(setting, options, chosen = draft.textOf(setting), textFor = (option) => option, label = setting.label) {
  if (!mayOperate()) return h("span", null, chosen);
  const onchange = (event) => draft.type(setting, textFor(event.target.value));
  const attributes = { "aria-label": label, class: draft.isDrafted(setting) && "drafted", value: chosen, onchange };
  return h(
    "select",
    attributes,
    options.map((option) => h("option", null, option)),
  );
}

/** Describe an input's mode and manual value. Going to manual offers the present value, so that nothing jumps. */
function inputMode(signal) {
  const setting = draft.manualSetting(signal);
  if (!mayOperate()) return signal.manual == null ? "auto" : `manual at ${setting.present}`;
  const text = draft.textOf(setting);
  const here = () => setting.present || exact(Number((signal.value ?? 0).toPrecision(4)));
  const textFor = (option) => (option === "auto" ? "" : here());
  const chosen = ["", "auto"].includes(text.trim()) ? "auto" : "manual";
  return [
    choice(setting, ["auto", "manual"], chosen, textFor, `Mode of ${signal.name}`),
    field({ ...setting, withdrawn: "auto" }),
  ];
}

function limits(list) {
  const stateOfLimit = ({ broken, active }) =>
    stateOf(
      broken
        ? { state: "Too often", level: "warning" }
        : active
          ? { state: "Binds", level: "note" }
          : { state: "Free" },
    );
  const rows = bindingFirst(list, ({ active, broken }) => active || broken).map((limit) => {
    const shares = [limit.violated, limit.lately].map((share) => h("span", { class: "reading" }, percent(share)));
    return [limit.name, [limit.name, percent(limit.allowed), ...shares, stateOfLimit(limit)]];
  });
  const columns = ["Limit", ["Allowed", "number"], ["Violated", "number"], ["Lately", "number"], ["State", "state"]];
  return scrolling(table("Limits", columns, rows, "limits cards"));
}
