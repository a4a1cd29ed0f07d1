// Asks for the loop's view once a second, and notices when none comes.

import { Refusal, get, reason } from "./api.js";
import { changed, state } from "./state.js";
import { followingRequest, hasDrawn } from "./trends.js";

const POLL_MS = 1000; // digits that change more often cannot be read
const HIDDEN_POLL_MS = 5000; // a hidden tab shows only its title
const LEAST_REST_MS = 250; // after an answer, in which the page is painted
const SILENT_MS = 2500; // for which a request may go unanswered before the values are stale
const SILENT = {
  level: "alarm",
  title: "The console does not answer",
  advice:
    "All values are stale. The controller does not depend on the console. " +
    "Check the network, or start `msmpc console` again: this page then recovers by itself.",
};

let onAnswer = () => {};
let last = Promise.resolve();
let timer;

/** Begin to poll. `painter` is called after each attempt, with any charts and the request for them. */
export function startPolling(painter) {
  onAnswer = painter;
  document.addEventListener("visibilitychange", () => {
    if (document.hidden) return;
    state.dated = state.view?.kind === "live";
    changed();
    refresh();
  });
  refresh();
}

/** Ask for the view now. Requests take turns, so that an older answer never replaces a newer one. */
export function refresh() {
  return (last = last.then(ask).catch(reportError));
}

async function ask() {
  clearTimeout(timer);
  const asked = document.hidden ? null : followingRequest(state.view);
  const query = [["why", hasDrawn() && !document.hidden]]; // the first why takes long, so the page comes first
  if (asked) query.push(["charts", true], ...asked.query);
  const alarm = setTimeout(() => ((state.fault ??= SILENT), onAnswer()), SILENT_MS);
  let charts;
  try {
    ({ charts, ...state.view } = await get("view", query));
    state.fault = null;
  } catch (error) {
    const refused = error instanceof Refusal && error.status < 500;
    state.fault = refused ? { level: "alarm", title: "The console refuses this page", advice: reason(error) } : SILENT;
  }
  clearTimeout(alarm);
  state.dated = false;
  // All pages ask on the whole second, so that a loop on the same machine has it to itself for the rest.
  const every = document.hidden ? HIDDEN_POLL_MS : POLL_MS;
  const due = every * Math.ceil((Date.now() + LEAST_REST_MS) / every);
  timer = setTimeout(refresh, due - Date.now());
  onAnswer(charts, asked);
}
