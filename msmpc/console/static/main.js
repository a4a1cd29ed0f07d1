// Keeps the page up to date, and notices when it is not.

import { Refusal, get, reason } from "./api.js";
import { paintBanner, paintHeader } from "./header.js";
import { paintChanges } from "./changes.js";
import { paintDemo } from "./demo.js";
import { paintOverview } from "./overview.js";
import { paintProposal } from "./proposal.js";
import { changed, isStale, onChange, state } from "./state.js";
import { paintTiming } from "./timing.js";
import { paintTrends, refreshTrends } from "./trends.js";
import { paintWhatIf } from "./whatif.js";
import { paintWhy } from "./why.js";

const POLL_MS = 1000; // digits that change more often cannot be read
const SILENT_MS = 3500; // with no answer, after which the values are stale
const TALL = 12; // signals, beyond which the overview has its column almost to itself
const SILENT = {
  level: "alarm",
  title: "The console does not answer",
  advice:
    "All values are stale. The controller does not depend on the console. " +
    "Check the network, or start `msmpc console` again: this page then recovers by itself.",
};

let heard = performance.now();

onChange((view) => {
  const ready = Boolean(view?.signals);
  document.body.classList.toggle("stale", isStale());
  document.querySelector("main").hidden = !ready;
  paintHeader(view);
  paintBanner(view);
  if (!ready) return;
  const [why, column] = [document.getElementById("why"), document.getElementById("what-if").parentNode];
  if (view.signals.length > TALL && why.parentNode !== column) column.append(why);
  const parts = [
    paintDemo,
    paintOverview,
    paintProposal,
    paintWhy,
    paintChanges,
    paintTrends,
    paintWhatIf,
    paintTiming,
  ];
  for (const paint of parts) paint(view);
});

async function poll() {
  try {
    state.view = await get("view", [["why", Boolean(state.view) && !document.hidden]]);
    [state.fault, heard] = [null, performance.now()];
  } catch (error) {
    const refused = error instanceof Refusal && error.status < 500;
    state.fault = refused ? { level: "alarm", title: "The console refuses this page", advice: reason(error) } : SILENT;
  }
  setTimeout(poll, POLL_MS);
  changed();
  if (!state.fault && !document.hidden) refreshTrends();
}

function checkAge() {
  if (!state.fault && performance.now() - heard > SILENT_MS) {
    state.fault = SILENT;
    changed();
  }
}

// The banner and the bar at the bottom must not hide what has the focus.
for (const [bar, side] of [
  ["#banner", "Top"],
  ["footer", "Bottom"],
]) {
  const pad = ([{ target }]) =>
    (document.documentElement.style[`scrollPadding${side}`] = `${target.offsetHeight + 12}px`);
  new ResizeObserver(pad).observe(document.querySelector(bar));
}

setInterval(checkAge, POLL_MS / 2);
document.addEventListener("visibilitychange", checkAge); // a hidden page's timers may have stood still
addEventListener("resize", changed);
poll();
