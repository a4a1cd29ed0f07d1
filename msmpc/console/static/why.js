// Why the controller moved each input, what holds an output off its set-point, and what each back-off is made of.

import { get, reason } from "./api.js";
import { button, h, render, scrolling, table } from "./dom.js";
import * as draft from "./draft.js";
import { clock, count, duration, exact, number, readClock, signed } from "./format.js";
import { bindingFirst, key, withCode } from "./marks.js";
import { changed, isStale } from "./state.js";
import { tryDraft } from "./whatif.js";

const MOST_PARTS = 4; // bars for one move; the rest are added up
const NAMED_HOLDS = 2; // by the sentence about an output

let held = null; // an explanation that stays while it is read, or that of a logged step
let [asked, note] = ["", ""]; // the time that is typed for a log, and how its request stands

export function paintWhy(view) {
  const why = held ?? view.why;
  const controls = view.kind === "live" ? liveControls(view, why) : logControls(view, why);
  render(
    "why-body",
    controls,
    why && h("div", { class: "reading-block" }, offsets(why, view), moves(why), backoffs(why)),
  );
}

function when(why) {
  return `Step ${count(why.k)}, at ${clock(why.t)}.`;
}

function liveControls(view, why) {
  const hold = () => ((held = held ? null : view.why), changed());
  const standing = held
    ? " Held, and not live."
    : isStale()
      ? " Stale."
      : view.why_is_old && view.t > why.t
        ? ` That was ${duration(view.t - why.t)} ago.`
        : "";
  return h(
    "div",
    { key: "controls", class: "row aside" },
    h("p", { class: "quiet" }, why ? when(why) + standing : "No step has been explained yet."),
    button("Hold", hold, { "aria-pressed": String(Boolean(held)) }),
  );
}

function logControls(view, why) {
  const oninput = (event) => (asked = event.target.value);
  const onsubmit = (event) => (event.preventDefault(), explainAt(asked.trim() ? readClock(asked) : 1e18));
  return h(
    "form",
    { class: "row", onsubmit },
    h("label", null, "Time ", h("input", { class: "wide", value: asked, placeholder: "the last step", oninput })),
    h("button", null, "Explain"),
    h("p", { class: "quiet", role: "status" }, note ? withCode(note) : why ? when(why) : "Give a time of the trends."),
  );
}

async function explainAt(seconds) {
  const valid = seconds >= 0;
  [held, note] = [null, valid ? "Replaying the log up to there…" : "Write the time as h:mm:ss, or in seconds."];
  changed();
  try {
    if (valid) [held, note] = [await get("why", [["t", seconds]], 3600), ""];
  } catch (error) {
    note = reason(error);
  }
  changed();
}

function offsets(why, view) {
  const items = Object.entries(why.offsets).map(([name, { text, holds }]) => {
    const offers = view.kind === "live" ? holds.slice(0, NAMED_HOLDS).map((hold) => offer(hold, view)) : [];
    return h("li", { key: name }, withCode(text), offers);
  });
  const list = items.length ? h("ul", { class: "sentences" }, items) : h("p", null, "No output is off its set-point.");
  return [h("h3", null, "Set-points"), list];
}

/** Describe a button that tries relaxing what holds an output, if that is something that can be set. */
function offer({ name, relax_to }, view) {
  const setting = relax_to != null && draft.allSettings(view).find((s) => s.group === "parameters" && s.name === name);
  if (!setting) return null;
  const text = exact(Number(relax_to.toPrecision(3)));
  return button(`Try ${name} = ${text}`, () => (draft.type(setting, text), tryDraft()), { key: name, class: "small" });
}

function moves(why) {
  const block = ([name, { move, text, parts }]) => {
    const shown = parts.slice(0, parts.length > MOST_PARTS ? MOST_PARTS - 1 : MOST_PARTS);
    const rest = parts.slice(shown.length);
    if (rest.length)
      shown.push({ label: `${rest.length} smaller parts`, amount: rest.reduce((sum, p) => sum + p.amount, 0) });
    const scale = Math.max(Math.abs(move), ...shown.map(({ amount }) => Math.abs(amount)));
    const bars = [...shown.map((part) => bar(part, scale)), bar({ label: "The move", amount: move }, scale, "total")];
    return h("div", { key: name, class: "move" }, h("p", null, withCode(text)), h("dl", null, bars));
  };
  return [
    h("h3", null, "The last move"),
    h("div", { key: "moves", class: "moves" }, Object.entries(why.moves).map(block)),
  ];
}

function bar({ label, amount }, scale, style = "") {
  const length = scale ? (50 * Math.abs(amount)) / scale : 0;
  const size = Math.min(Math.max(10 * Math.abs(amount), scale / 100), scale); // so that a small part has digits too
  const picture = h(
    "svg",
    { viewBox: "0 0 100 10", preserveAspectRatio: "none", "aria-hidden": "true" },
    h("rect", { class: "part", x: amount < 0 ? 50 - length : 50, y: 1.5, width: length, height: 7 }),
    h("line", { class: "axis", x1: 50, x2: 50, y2: 10 }),
  );
  return h(
    "div",
    { class: style },
    h("dt", null, label),
    h("dd", null, picture, h("span", null, signed(amount, size))),
  );
}

function backoffs(why) {
  const rows = bindingFirst(Object.entries(why.backoffs), ([, { active }]) => active).map(([name, backoff]) => {
    const { total, noise, model, margin } = backoff;
    return [name, [name, ...[total, noise, model, margin].map((part) => number(part, total)), stack(backoff)]];
  });
  if (!rows.length) return null;
  const columns = [
    "Limit",
    ...["Back-off", "Noise", "Model", "Margin"].map((title) => [title, "number"]),
    ["Shares", "shares"],
  ];
  const binding = Object.values(why.backoffs).filter(({ active }) => active);
  return [
    scrolling(table("Back-offs", columns, rows, "backoffs cards")),
    key(
      ["noise", "noise"],
      ["model", "model uncertainty, which more data would shrink"],
      ["margin", "adaptive margin"],
    ),
    binding.length > 0 &&
      h(
        "ul",
        { key: "binding", class: "sentences" },
        binding.map(({ text }) => h("li", null, withCode(text))),
      ),
  ];
}

function stack(backoff) {
  const parts = ["noise", "model", "margin"].map((part) => [part, Math.max(backoff[part], 0)]);
  const whole = parts.reduce((sum, [, size]) => sum + size, 0) || 1;
  let x = 0;
  const piece = ([part, size]) =>
    h("rect", { class: part, x: (x += size / whole) - size / whole, width: size / whole, height: 1 });
  return h("svg", { viewBox: "0 0 1 1", preserveAspectRatio: "none", "aria-hidden": "true" }, parts.map(piece));
}
