// The trends: a chart for each signal, which runs on past now. Of many, only those scrolled to are drawn.

import { get } from "./api.js";
import { Chart } from "./chart.js";
import { button, h, render } from "./dom.js";
import { clock, duration } from "./format.js";
import { MARKS, badge, key } from "./marks.js";
import { changed, isStale, leisurelyRound, state } from "./state.js";
import { colour } from "./theme.js";

const MOST_EVENTS = 6; // that are listed
const MOST_FETCHED = 24; // charts at one time
const FEW = 6; // charts; more get a filter and a scroll bar
const PAST_HORIZONS = 5; // the span at first
const LONGEST_SPAN = 1e9; // seconds; the server would refuse the view that comes with an absurd one
const ALARMS_FIRST = (a, b) => b.alarm - a.alarm;

const holder = document.getElementById("trends-charts");
const charts = new Map(); // by signal
const inSight = new Set();
const observer = new IntersectionObserver(noteSight, { root: holder, rootMargin: "200px" });

let span; // in seconds; null for all, and undefined until the user chooses
let end = null; // null follows now
let shown = null; // the server's last answer, with the range that it is drawn over
let filter = ""; // a part of the names that are shown
let fitted = false;
let pixels = 300; // for which the server gives a least and a greatest value
let fetching = false;
let drawnFor = ""; // the request that the charts show
let drawnIn = 0; // the leisurely round
let offered = null; // the plant's time in the last answer, drawn or not

new ResizeObserver(([{ contentRect }]) => {
  pixels = Math.max(Math.min(contentRect.width >> 1, 1000), 50);
}).observe(holder);

function noteSight(entries) {
  for (const { target, isIntersecting } of entries) isIntersecting ? inSight.add(target) : inSight.delete(target);
  refreshTrends();
}

export function paintTrends(view) {
  const names = view.signals.map(({ name }) => name);
  if (JSON.stringify(names) !== JSON.stringify([...charts.keys()])) makeCharts(view);
  for (const chart of charts.values()) if (inSight.has(chart.figure)) chart.refit();
  for (const [name, { figure }] of charts) figure.hidden = !name.toLowerCase().includes(filter.trim().toLowerCase());
  paintAround(view);
}

/** Paint the controls above the charts, and the events below them. */
function paintAround(view) {
  const oninput = (event) => ((filter = event.target.value), changed());
  const live = view.kind === "live";
  const width = shown ? shown.end - shown.start : 0;
  const zoom = (factor) => look(factor * (span ?? width), end == null ? null : end + ((factor - 1) * width) / 2);
  const move = (share) => look(span ?? width, shown.end + share * width);
  const fit = () => ((fitted = !fitted), refreshTrends());
  const busy = !shown;
  render(
    "trends-controls",
    h(
      "div",
      { class: "row aside" },
      h(
        "p",
        { class: "quiet" },
        shown &&
          (end == null && live
            ? `The last ${duration(width)}`
            : `${clock(shown.start, width / 100)} to ${clock(shown.end, width / 100)}`),
      ),
      button("Earlier", () => move(-0.5), { busy }),
      button("Later", () => move(0.5), { busy: busy || end == null }),
      button("Zoom in", () => zoom(0.5), { busy }),
      button("Zoom out", () => zoom(2), { busy }),
      button("Fit", fit, { "aria-pressed": String(fitted), title: "Scale to the values, and not to the limits" }),
      button("All", () => look(null, null)),
      live && button("Now", () => look(undefined, null), { "aria-pressed": String(end == null) }),
    ),
    charts.size > FEW &&
      h(
        "label",
        null,
        "Signals ",
        h("input", { class: "wide", type: "search", value: filter, placeholder: "all", oninput }),
      ),
    key(
      ["value", "measured or sent"],
      ["applied", "applied"],
      live && ["future", "predicted or planned"],
      live && ["band", "90 % band"],
      ["setpoint", "set-point"],
      ["limit", "limit"],
      ["safe", "safe input"],
    ),
  );
  const events = (shown?.events ?? []).slice(-MOST_EVENTS).reverse();
  const item = ({ t, text, alarm }) =>
    h("li", null, h("time", null, clock(t, Math.max(view.period, width / 100))), alarm ? badge(text, "alarm") : text);
  render("trends-events", events.length > 0 && h("ul", { class: "events", "aria-label": "Events" }, events.map(item)));
}

function makeCharts(view) {
  for (const chart of charts.values()) chart.remove();
  [charts, inSight].forEach((each) => each.clear());
  observer.disconnect();
  drawnFor = filter = "";
  holder.classList.toggle("many", view.signals.length > FEW);
  const height = view.signals.length > 4 ? 110 : view.signals.length > 2 ? 128 : 200;
  for (const [place, { name, role }] of view.signals.entries()) {
    const stepped = role === "input";
    const lines = [
      {},
      {},
      { label: "min", colour: "limit", dash: [8, 4], stepped: true },
      { label: "max", colour: "limit", dash: [8, 4], stepped: true },
      { label: "set-point", colour: "setpoint", dash: [2, 3], width: 1.5, stepped: true },
      { label: "applied", colour: "applied", width: 3, stepped: "before" }, // it tells of the period that has ended
      { label: stepped ? "sent" : "measured", colour: "ink", stepped },
      { label: stepped ? "planned" : "predicted", colour: "future", width: 2, stepped },
    ];
    const decorate = (plot) => drawMarks(plot, chart.marks, place === 0);
    const onZoom = (from, to) => look(to - from, to);
    const chart = new Chart(holder, name, {
      height: place ? height : height + 12,
      top: place ? 6 : 18,
      lines,
      band: "band",
      group: "trends",
      onZoom,
      decorate,
    });
    charts.set(name, chart);
    observer.observe(chart.figure);
  }
}

function look(newSpan, newEnd) {
  span = newSpan && Math.min(Math.max(newSpan, 10 * state.view.period), LONGEST_SPAN);
  end = newEnd == null || newEnd >= shown.now ? null : Math.max(newEnd, Math.min(shown.begin + span, shown.now));
  refreshTrends();
}

/** Return what the charts in sight should show, with the query for it. */
function request(view) {
  const names = [...charts.keys()].filter((name) => inSight.has(charts.get(name).figure)).slice(0, MOST_FETCHED);
  const horizon = Math.max(20, view.horizon) * view.period;
  const wanted = span !== undefined ? span : view.kind === "live" ? PAST_HORIZONS * horizon : null;
  const pairs = [["span", wanted], ["end", end], ["pixels", pixels], ...names.map((name) => ["signal", name])];
  const query = pairs.filter(([, value]) => value != null);
  return { query, wanted, until: end, purpose: JSON.stringify([query, fitted]) };
}

export function hasDrawn() {
  return shown !== null;
}

/** Return the request for charts that follow now, which come with the view. Other charts do not change. */
export function followingRequest(view) {
  return view?.signals && view.kind === "live" && end == null ? request(view) : null;
}

/**
 * Draw the charts that came with the view. Unless it is `urgent`, that waits for the next leisurely round where the eye
 * could not follow: if they are off the screen, leap by over their width each second, or creep by under a pixel.
 */
export function follow(data, asked, urgent, onScreen) {
  const { view } = state;
  if (!data || asked.purpose !== request(view).purpose) return;
  if (!urgent && asked.purpose === drawnFor) {
    const width = shown.end - shown.start;
    const [leaps, creeps] = [data.now - offered > width, data.now - shown.now < width / (2 * pixels)];
    offered = data.now;
    if (data.now === shown.now || ((leaps || creeps || !onScreen) && leisurelyRound() === drawnIn)) return;
  }
  draw(data, view, asked);
}

/** Fetch and draw the charts in sight, if the user has asked for others than are drawn. */
export async function refreshTrends() {
  if (fetching || !state.view?.signals || !inSight.size) return;
  const asked = request(state.view);
  if (asked.purpose === drawnFor) return;
  fetching = true;
  let data;
  try {
    data = await get("trends", asked.query);
  } catch {
    return; // the banner tells of a console that does not answer, and the next poll tries again
  } finally {
    fetching = false;
  }
  if (!data) return;
  draw(data, state.view, asked);
  refreshTrends(); // the user may have looked elsewhere meanwhile
}

function draw(data, view, { wanted, until, purpose }) {
  [drawnFor, drawnIn, offered] = [purpose, leisurelyRound(), data.now];
  const live = view.kind === "live" && until == null;
  const last = until ?? data.now;
  // A young run fills the charts, unless the user has chosen their span.
  const young = span === undefined ? Math.min(data.begin, last - wanted / PAST_HORIZONS) : -Infinity;
  const earliest = live ? young : data.begin;
  const start = wanted == null ? data.begin : Math.max(last - wanted, earliest);
  const steps = live && !isStale() ? view.horizon : 0;
  const ahead = Array.from({ length: steps }, (_, step) => view.now + (step + 1) * view.period);
  const first = ahead.findIndex((t) => t > data.now); // the plan may be a step older than the past
  const times = first < 0 ? [] : ahead.slice(first);
  const range = [start, Math.max(Math.min(last + steps * view.period, 2 * last - start), start + view.period)];
  const past = (values) => (Array.isArray(values) ? values : new Array(data.t.length).fill(values));
  const marks = { ...data, safe: past(data.safe), track: past(data.track), live };
  shown = { ...data, start, end: last };
  for (const series of data.signals) {
    const [signal, chart] = [view.signals.find(({ name }) => name === series.name), charts.get(series.name)];
    if (!signal || !chart) continue;
    const future = (sign) => [...past(null), ...times.map((_, step) => foreseen(signal, first + step, sign))];
    const level = (name) => [...past(series[name]), ...times.map(() => signal[name]?.value ?? null)];
    const [value, applied] = [series.value, series.applied].map((values) => [
      ...past(values),
      ...times.map(() => null),
    ]);
    const course = future(0);
    if (signal.role === "input" && times.length && signal.future.length)
      course[data.t.length - 1] = value[data.t.length - 1];
    const band = [1, -1].map((sign) => (signal.band.length ? future(sign) : value.map(() => null)));
    Object.assign(chart, { marks, fitted });
    chart.show(
      [[...data.t, ...times], ...band, level("min"), level("max"), level("setpoint"), applied, value, course],
      range,
      label,
    );
  }
  paintAround(view);
}

function foreseen({ future, band }, step, sign) {
  return future[step] == null ? null : future[step] + sign * (band[step] ?? 0);
}

function label(seconds, step) {
  return seconds < 0 ? "" : clock(seconds, step);
}

/** Shade the future and the times out of control, and mark now and the events. The first chart names them. */
function drawMarks(plot, { t, now, safe, track, events, live }, named) {
  const { ctx, bbox } = plot;
  const right = bbox.left + bbox.width;
  const x = (time) => Math.round(Math.min(Math.max(plot.valToPos(time, "x", true), bbox.left), right));
  const pixel = Math.round(devicePixelRatio);
  const fill = (style, from, to) => (
    (ctx.fillStyle = style),
    ctx.fillRect(from, bbox.top, Math.max(to - from, pixel), bbox.height)
  );
  ctx.save();
  for (const [flags, name] of [
    [track, "shade"],
    [safe, "alarm-tint"],
  ]) {
    const style = colour(name);
    let from = null;
    [...flags, 0].forEach((flag, place) => {
      if (!flag && from != null) fill(style, x(from), x(t[place] ?? t.at(-1)));
      from = flag ? (from ?? t[place]) : null;
    });
  }
  const labels = events.map((event) => ({ ...event, text: event.alarm ? `${MARKS.alarm} ${event.text}` : event.text }));
  if (live) fill(colour("shade"), x(now), right);
  Object.assign(ctx, {
    font: `${11 * devicePixelRatio}px system-ui, sans-serif`,
    textAlign: "left",
    textBaseline: "top",
  });
  const taken = [];
  for (const { t: time, text, alarm } of [
    ...(live ? [{ t: now, text: "now" }] : []),
    ...labels.reverse().sort(ALARMS_FIRST),
  ]) {
    fill(colour(alarm ? "alarm" : "mark"), x(time), x(time));
    const width = ctx.measureText(text).width + 8 * pixel;
    const left = time === now && text === "now" ? x(time) : Math.max(x(time) - width, bbox.left);
    if (!named || taken.some(([from, to]) => left < to && from < left + width)) continue;
    taken.push([left, left + width]);
    ctx.fillStyle = colour(alarm ? "alarm" : "quiet");
    ctx.fillText(text, left + 4 * pixel, bbox.top - 14 * pixel);
  }
  ctx.restore();
}
