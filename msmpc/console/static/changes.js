// Changing the loop: the bar with what has been typed, the confirmation, the outcome and the history.

import { Refusal, post, reason, sentence } from "./api.js";
import { button, h, render, scrolling, table } from "./dom.js";
import * as draft from "./draft.js";
import { clock, exact } from "./format.js";
import { badge, withCode } from "./marks.js";
import { refresh } from "./polling.js";
import { changed, mayOperate, state } from "./state.js";
import { tryDraft } from "./whatif.js";

const CONFIRMED_MS = 8000; // for which a confirmation is shown, and again as long for each warning
const UNCONFIRMED = "The console did not answer, so the change may or may not be in force. Look at the history.";

const dialog = document.getElementById("confirm");
let outcome = null; // of the last change: a level, a title and some lines
let sending = false;

/** Ask whether to apply the values that have been typed. */
export function askToApply() {
  const lines = draft.lines(state.view);
  if (!lines.length) return;
  try {
    askToChange("Apply this change?", lines, "change", draft.request(), draft.discard);
  } catch (error) {
    if (!(error instanceof RangeError)) throw error;
    show("alarm", "Refused", [error.message]);
  }
}

/** Ask for a confirmation of what these lines describe, and then post the request. */
export function askToChange(question, lines, route, body, afterwards = () => {}) {
  if (sending) return;
  const listed = lines.filter(Boolean);
  const confirm = () => (dialog.close(), send(listed, route, body, afterwards));
  render(
    dialog,
    h("h2", { id: "confirm-title" }, question),
    h("p", { class: "quiet" }, `On ${state.view.design}, at ${state.view.source}`),
    h(
      "ul",
      null,
      listed.map((line) => h("li", null, line)),
    ),
    h(
      "div",
      { class: "row" },
      button("Confirm", confirm, { class: "primary" }),
      button("Cancel", () => dialog.close(), { autofocus: true }), // an Enter that is held down changes nothing
    ),
  );
  dialog.showModal();
}

async function send(lines, route, body, afterwards) {
  sending = true;
  show(null, "Sending…", lines);
  try {
    const warnings = await post(route, body);
    await refresh(); // so that no field shows its old value again
    afterwards();
    const shown = show(warnings.length ? "warning" : null, "Applied", [...lines, ...warnings.map(sentence)]);
    setTimeout(() => outcome === shown && dismiss(), CONFIRMED_MS * (1 + warnings.length));
  } catch (error) {
    const refused = error instanceof Refusal && error.status < 500;
    show("alarm", refused ? "Refused" : "Not confirmed", [error instanceof Refusal ? reason(error) : UNCONFIRMED]);
  } finally {
    sending = false;
    changed();
  }
}

export function show(level, title, lines) {
  outcome = { level, title, lines };
  changed();
  return outcome;
}

function dismiss() {
  outcome = null;
  changed();
}

export function paintChanges(view) {
  render("outcome", outcome && outcomeRow(outcome));
  render("draft", draftRow(draft.lines(view)));
  const effects = ["The set-points, limits and weights go back to the design's. Inputs in manual stay so."];
  const reset = () => askToChange("Reset to the design?", effects, "change", { reset: true });
  const inForce = view.parameters.map(({ name, value, source }) => `${name} = ${exact(value)} (${source})`);
  render(
    "changes-body",
    view.kind === "live" &&
      h(
        "div",
        { class: "row spread" },
        h("p", null, inForce.length ? `In force: ${inForce.join(", ")}.` : "All values are the design's."),
        mayOperate() && button("Reset to the design", reset),
      ),
    view.kind === "live" ? history(view) : loggedHistory(view),
  );
}

function outcomeRow({ level, title, lines }) {
  const items = lines.map((line) => h("li", null, withCode(line)));
  return h(
    "div",
    { class: `notice ${level ?? ""}` },
    badge(title, level),
    h("ul", null, items),
    button("Dismiss", dismiss),
  );
}

function draftRow(lines) {
  if (!lines.length) return null;
  return h(
    "div",
    { class: "notice drafted", role: "group", "aria-label": "Not applied yet" },
    h("strong", null, "Not applied yet"),
    h(
      "ul",
      null,
      lines.map((line) => h("li", null, line)),
    ),
    h(
      "div",
      { class: "row" },
      button("What if", tryDraft),
      mayOperate() && button("Apply", askToApply, { class: "primary", busy: sending }),
      button("Discard", draft.discard),
    ),
  );
}

function loggedHistory({ events }) {
  if (!events.length) return h("p", { class: "quiet" }, "The log has no changes or events.");
  const rows = events.toReversed().map(([t, text], place) => [place, [clock(t), text]]);
  return scrolling(table("Latest changes and events", [["Plant time", "nowrap"], "What"], rows));
}

function history(view) {
  if (!view.changes.length) return h("p", { class: "quiet" }, "The history is empty.");
  const rows = view.changes.toReversed().map(({ time, t, source, text, refused }, place) => [
    view.changes.length - place,
    [
      new Date(1000 * time).toLocaleString("sv"), // which spells it as ISO 8601 does
      t == null ? "" : clock(t),
      source,
      [text, refused && h("p", null, badge("Refused", "warning"), " ", withCode(sentence(refused)))],
    ],
  ]);
  const columns = [...["When", "Plant time", "By"].map((title) => [title, "nowrap"]), "Change"];
  return scrolling(table("History", columns, rows, "cards"));
}
