// Decides what is painted: everything after a change, and otherwise only the readings that are new and in sight.

import { paintBanner, paintHeader } from "./header.js";
import { paintChanges } from "./changes.js";
import { paintDemo } from "./demo.js";
import { dropApplied } from "./draft.js";
import { paintOverview } from "./overview.js";
import { startPolling } from "./polling.js";
import { paintProposal } from "./proposal.js";
import { changed, isStale, leisurelyRound, onChange, state } from "./state.js";
import { paintTiming } from "./timing.js";
import { follow, paintTrends, refreshTrends } from "./trends.js";
import { paintWhatIf, trialStanding } from "./whatif.js";
import { paintWhy } from "./why.js";

const TALL = 12; // signals, beyond which the overview has its column almost to itself

// Each section with its painter, and with all that it shows beside the settings.
const sections = [
  ["demo", paintDemo, (view) => view.upsets],
  ["overview", paintOverview, (view) => [view.signals, view.limits, view.horizon]],
  ["proposal", paintProposal, (view) => view.adaptation],
  ["why", paintWhy, (view) => [view.why, view.why_is_old && view.t]],
  ["changes", paintChanges, (view) => [view.changes, view.parameters]],
  ["trends", paintTrends, () => null],
  ["what-if", paintWhatIf, (view) => [view.parameters, trialStanding(view)]],
  ["timing", paintTiming, (view) => view.timing],
].map(([id, paint, shows]) => ({ element: document.getElementById(id), paint, shows, shown: "", inSight: true }));
const trends = sections.find(({ paint }) => paint === paintTrends);

let settings = ""; // as they were last painted
let round = 0; // in which the sections off the screen were last painted

/** Return what changes only when somebody acts, or something fails. */
function settingsOf(view) {
  const { role, changeable, identity, mode, shutdown, signals, changes, adaptation } = view ?? {};
  const acted = changes?.findLast(({ source }) => source === "operator")?.time;
  return JSON.stringify([isStale(), role, changeable, identity, mode, shutdown, signals?.length, acted, adaptation]);
}

function paintTop(view) {
  paintHeader(view);
  if (view || state.fault) paintBanner(view);
}

function paintIfNew(section, view) {
  const shown = JSON.stringify(section.shows(view));
  if (shown === section.shown) return;
  section.shown = shown;
  section.paint(view);
}

onChange((view) => {
  document.body.classList.toggle("stale", isStale());
  document.querySelector("main").hidden = !view?.signals;
  paintTop(view);
  if (!view?.signals) return;
  const [why, column] = [document.getElementById("why"), document.getElementById("what-if").parentNode];
  if (view.signals.length > TALL && why.parentNode !== column) column.append(why);
  for (const section of sections) {
    section.shown = "";
    paintIfNew(section, view);
  }
});

function paintAnswer(charts, asked) {
  const { view } = state;
  if (document.hidden && view) {
    settings = "";
    return paintTop(view);
  }
  if (view?.signals) dropApplied(view);
  const [before, lastRound] = [settings, round];
  [settings, round] = [settingsOf(view), leisurelyRound()];
  if (settings !== before || !view?.signals) changed();
  else {
    paintTop(view);
    for (const section of sections) if (section.inSight || round !== lastRound) paintIfNew(section, view);
  }
  if (!view?.signals || state.fault) return;
  if (asked) follow(charts, asked, settings !== before, trends.inSight);
  refreshTrends();
}

for (const section of sections) {
  const note = (entries) => {
    section.inSight = entries.at(-1).isIntersecting;
    if (section.inSight && state.view?.signals) paintIfNew(section, state.view);
  };
  new IntersectionObserver(note).observe(section.element);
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

startPolling(paintAnswer);
