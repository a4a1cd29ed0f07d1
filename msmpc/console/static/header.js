// The top of the page: which loop this is, whether it is live, and the banner.

import { loop } from "./api.js";
import { askToChange } from "./changes.js";
import { button, h, render } from "./dom.js";
import { clock, count, duration } from "./format.js";
import { MARKS, badge, withCode } from "./marks.js";
import { changed, isStale, mayOperate, state } from "./state.js";
import { isDark, setDark } from "./theme.js";

const WORDS = { alarm: "Alarm", warning: "Warning", note: "Note" };
const SECTIONS = ["Overview", "Trends", "Why", "What if", "Changes", "Timing"];

export function paintHeader(view) {
  const own = view?.loops[loop];
  const worst = state.fault ?? own?.notices.find(({ level }) => level !== "note");
  const name = [worst && `${MARKS[worst.level]} ${worst.title}`, own?.name, "msmpc"].filter(Boolean).join(" · ");
  if (name !== document.title) document.title = name;
  const sections = SECTIONS.filter((title) => view?.signals && (view.kind === "live" || title !== "What if"));
  const link = (title) => h("a", { href: `#${title.toLowerCase().replace(" ", "-")}` }, title);
  const flip = () => (setDark(!isDark()), changed());
  render(
    "header",
    h("h1", null, h("b", null, "msmpc"), " ", own?.name ?? "console"),
    view?.signals && h("p", { class: "facts" }, facts(view)),
    h("nav", { key: "sections", "aria-label": "Sections" }, sections.map(link)),
    view && h("span", { class: "role" }, mayOperate() ? "Operating" : "View only"),
    button("Dark", flip, { "aria-pressed": String(isDark()) }),
    view?.loops.length > 1 &&
      h("nav", { key: "loops", class: "loops", "aria-label": "Loops" }, view.loops.map(loopLink)),
  );
}

function facts(view) {
  const age = state.fault || view.k == null || view.age == null ? "" : ` for ${duration(Math.round(view.age))}`;
  return [
    isStale() ? badge(`Stale${age}`, "alarm") : badge(view.kind === "live" ? "Live" : "Run log"),
    view.k != null && h("span", null, `step ${count(view.k)} at ${clock(view.t)}`),
    h("span", null, `period ${duration(view.period)}`),
  ];
}

function loopLink({ name, notices }, number, loops) {
  const twin = loops.some((other, place) => place !== number && other.name === name);
  const worst = notices.find(({ level }) => level !== "note");
  const attributes = { href: `?loop=${number}`, "aria-current": number === loop && "page" };
  return h("a", attributes, twin ? `${number + 1}: ${name}` : name, worst && badge(worst.title, worst.level));
}

export function paintBanner(view) {
  const notices = state.fault ? [state.fault] : view.loops[loop].notices;
  const calm = h("div", { class: "notice" }, h("p", null, "Nothing needs attention."));
  render("banner", notices.length ? notices.map((notice) => noticeRow(notice, view)) : calm);
}

function noticeRow({ level, title, advice, action }, view) {
  return h(
    "div",
    { key: action ?? title, class: `notice ${level}` },
    badge(WORDS[level], level),
    h("p", null, h("strong", null, `${title}.`), " ", withCode(advice)),
    action && actionButton(action, view),
  );
}

function actionButton(action, view) {
  if (action === "proposal") return button("Compare", () => document.getElementById("proposal").focus());
  const label = action === "clear" ? "Clear shutdown" : "Trust again";
  const effects = [
    view.shutdown && "The shutdown is cleared, and the controller drives the inputs again.",
    view.mode_source === "operator" && "The mode goes from track to auto.",
    "Every sensor is trusted again.",
  ];
  return mayOperate() && button(label, () => askToChange(`${label}?`, effects, "change", { mode: "auto" }));
}
