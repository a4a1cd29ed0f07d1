// The values that the operator has typed and not yet applied. A what-if tries them, and a change applies them.

import { exact, readNumber } from "./format.js";
import { changed } from "./state.js";

const entries = new Map(); // by setting's id: the setting, and the text that was typed

/** Describe what can be set. `group` is the request's key, and `present` is the text of the value in force. */
export function setting(group, name, label, present, withdrawn = "default") {
  return { id: `${group} ${name}`, group, name, label, present, withdrawn };
}

export function modeSetting(view) {
  return setting("mode", "", "Mode of the loop", view.mode);
}

export function manualSetting({ name, manual }) {
  return setting("parameters", name, `Manual value of ${name}`, exact(manual), "auto");
}

/** Return a signal's "setpoint", "min" or "max" as a setting, or null if it has none that can be set. */
export function signalSetting(signal, key) {
  const title = { setpoint: "Set-point", min: "Min", max: "Max" }[key];
  const { parameter, value } = signal[key] ?? {};
  return parameter == null ? null : setting("parameters", parameter, `${title} of ${signal.name}`, exact(value));
}

/** Return all that can be set in a loop, other than its mode. */
export function allSettings(view) {
  const given = new Map(view.parameters.map(({ name, value }) => [name, exact(value)]));
  const other = ({ name }, [key, title]) =>
    setting("parameters", `${name}.${key}`, `${title} of ${name}`, given.get(`${name}.${key}`) ?? "");
  const ofInput = {
    max_move: "Largest move",
    move_weight: "Move weight",
    weight: "Weight",
    target: "Target",
    price: "Price",
  };
  const lists = view.signals.map((signal) => {
    const own = ["setpoint", "min", "max"].map((key) => signalSetting(signal, key));
    if (signal.role !== "input") return [own, signal.setpoint && other(signal, ["weight", "Weight"])];
    const dither = setting("dither", signal.name, `Dither of ${signal.name}`, exact(signal.dither ?? 0), "0");
    return [manualSetting(signal), own, Object.entries(ofInput).map((entry) => other(signal, entry)), dither];
  });
  return lists.flat(2).filter(Boolean);
}

export function textOf(wanted) {
  return entries.get(wanted.id)?.text ?? wanted.present;
}

export function isDrafted(wanted) {
  return entries.has(wanted.id);
}

export function type(wanted, text) {
  if (text === wanted.present) entries.delete(wanted.id);
  else entries.set(wanted.id, { ...wanted, text });
  changed();
}

/** Forget each typed value that someone has put in force meanwhile, or whose setting is gone. */
export function dropApplied(view) {
  const now = inForce(view);
  for (const [id, { text, present, withdrawn }] of entries) {
    const [word, value] = [text.trim().toLowerCase() || withdrawn, now.get(id)];
    const isGiven = view.parameters.some(({ name }) => id === `parameters ${name}`);
    const isWithdrawn = word === withdrawn && id.startsWith("parameters") && !isGiven;
    const agrees = isWithdrawn || word === value || readNumber(word) === readNumber(value ?? "");
    if (value === undefined || (value !== present && agrees)) entries.delete(id);
  }
}

function inForce(view) {
  return new Map(entries.size ? [modeSetting(view), ...allSettings(view)].map((s) => [s.id, s.present]) : []);
}

/** Return each typed text with its setting's id. */
export function typed() {
  return [...entries.values()].map(({ id, text }) => [id, text]);
}

/** Return the id of the last setting that was typed over. */
export function newest() {
  return [...entries.keys()].at(-1);
}

export function discard() {
  entries.clear();
  changed();
}

/** Return a line for each value, with the one that is in force now. */
export function lines(view) {
  const now = inForce(view);
  return [...entries.values()].map(({ id, label, text, withdrawn }) => {
    return `${label}: ${now.get(id) || withdrawn} → ${text.trim() || withdrawn}`;
  });
}

/** Return the values as a request. It throws a RangeError if one is not a number. */
export function request() {
  const groups = { parameters: [], dither: [] };
  let mode = null;
  for (const { group, name, label, text, withdrawn } of entries.values()) {
    const word = text.trim().toLowerCase() || withdrawn;
    const value = group === "parameters" && ["auto", "default"].includes(word) ? null : readNumber(word);
    if (group === "mode") mode = word;
    else if (Number.isNaN(value))
      throw new RangeError(`${label}: "${text}" is not a number. Write one such as 42 or -0.5.`);
    else groups[group].push([name, value]);
  }
  return { parameters: Object.fromEntries(groups.parameters), dither: Object.fromEntries(groups.dither), mode };
}
