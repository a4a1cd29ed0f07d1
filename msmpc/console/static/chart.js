// A chart of one signal over time, on uPlot, which the trends and the what-if both use.

import { h, render } from "./dom.js";
import { UNITS, extent, number } from "./format.js";
import { colour, isDark } from "./theme.js";

const AXIS_WIDTH = 62;
const FONT = "12px system-ui, sans-serif";
const STEPS = [1, 2, 5, 10, 15, 30];
// The distances between the labels of a time axis.
const INCREMENTS = [
  ...[1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1].flatMap((size) => [size, 2 * size, 5 * size]),
  ...[1, 60].flatMap((size) => STEPS.map((step) => step * size)),
  ...[1, 2, 3, 6, 12].map((hours) => 3600 * hours),
  ...[1, 10, 100, 1e4, 1e6].flatMap((size) => [size, 2 * size, 5 * size]).map((days) => days * UNITS[0][0]),
];

/**
 * Each of `lines` has a `label`, a `colour`, and perhaps a `dash`, a `width` and `stepped`. A line with no label is an
 * edge of the band: the first is the upper one. `onZoom` gets the times that were dragged over, and `decorate` may
 * draw on the canvas. While `fitted` is set, the height ignores the limits.
 */
export class Chart {
  constructor(parent, title, { height, top = 6, lines, band, group, onZoom, decorate }) {
    Object.assign(this, { title, height, top, lines, band, group, onZoom, decorate });
    this.figure = parent.appendChild(document.createElement("figure"));
    this.caption = this.figure.appendChild(document.createElement("figcaption"));
    this.area = this.figure.appendChild(document.createElement("div"));
    this.area.style.height = `${height}px`;
    this.area.setAttribute("role", "img");
    this.area.setAttribute("aria-label", `Chart of ${title}`);
    this.readOut();
    // Asking for the width while drawing would have the browser lay the page out once more.
    this.observer = new ResizeObserver(([{ contentRect }]) => {
      this.width = Math.floor(contentRect.width);
      this.refit();
    });
    this.observer.observe(this.area);
  }

  /** Show `data`: the times, and values for each line. `spell` labels a time, given the distance between labels. */
  show(data, range, spell) {
    Object.assign(this, { data, range, spell });
    const [width, dark] = [this.width, isDark()];
    if (!width) return;
    if (this.plot && dark !== this.dark) this.plot = void this.plot.destroy();
    this.dark = dark;
    if (!this.plot) return void (this.plot = new uPlot(this.options(width), data, this.area));
    this.plot.batch(() => {
      if (width !== this.plot.width) this.plot.setSize({ width, height: this.height });
      this.plot.setData(data);
    });
  }

  /** Draw again if the width or the theme has changed. */
  refit() {
    if (this.data && (this.width !== this.plot?.width || isDark() !== this.dark)) {
      this.show(this.data, this.range, this.spell);
    }
  }

  remove() {
    this.observer.disconnect();
    this.plot?.destroy();
    this.figure.remove();
  }

  options(width) {
    const axis = {
      stroke: colour("quiet"),
      font: FONT,
      grid: { stroke: colour("grid"), width: 1 },
      ticks: { show: false },
    };
    const upper = 1 + this.lines.findIndex(({ label }) => !label);
    return {
      width,
      height: this.height,
      padding: [this.top, 24, 0, 0],
      legend: { show: false },
      scales: { x: { time: false, range: () => this.range }, y: { range: () => this.heightRange() } },
      axes: [
        {
          ...axis,
          size: 22,
          gap: 4,
          space: 84,
          incrs: INCREMENTS,
          values: (_, times, i, j, step) => times.map((t) => this.spell(t, step)),
        },
        { ...axis, size: AXIS_WIDTH, gap: 4, space: 26, values: (_, values) => values.map(tickLabel) },
      ],
      series: [{}, ...this.lines.map(series)],
      bands: [{ series: [upper, upper + 1], fill: colour(this.band) }],
      cursor: {
        y: false,
        points: { show: false },
        sync: {
          key: this.group,
          setSeries: false,
          filters: { pub: (type) => ["mousemove", "mouseleave"].includes(type) },
        },
        drag: { x: Boolean(this.onZoom), setScale: false, dist: 6 },
        bind: { dblclick: () => null },
      },
      hooks: {
        drawAxes: [(plot) => this.decorate?.(plot)],
        setCursor: [() => this.readOut()],
        setSelect: [(plot) => this.zoom(plot)],
      },
    };
  }

  heightRange() {
    const [low, high] = extent(
      ...this.data.slice(1).filter((_, line) => !this.fitted || this.lines[line].colour !== "limit"),
    );
    const margin = Math.max(0.08 * (high - low), 1e-9 * Math.abs(high)) || 1;
    return high > low
      ? [low - margin, high + margin]
      : [low - (Math.abs(low) / 10 || 1), high + (Math.abs(low) / 10 || 1)];
  }

  zoom(plot) {
    const { left, width } = plot.select;
    if (width > 0) this.onZoom(plot.posToVal(left, "x"), plot.posToVal(left + width, "x"));
    plot.setSelect({ width: 0, height: 0 }, false);
  }

  /** Put the values under the pointer beside the title. */
  readOut() {
    const place = this.plot?.cursor.left >= 0 ? this.plot.cursor.idx : null;
    const values = place == null || place >= this.data[0].length ? [] : this.valuesAt(place);
    render(
      this.caption,
      h("b", null, this.title),
      values.map((text) => h("span", null, text)),
    );
  }

  valuesAt(place) {
    const { min, max } = this.plot.scales.y;
    const spelled = this.lines.map(({ label }, line) => {
      const value = this.data[line + 1][place];
      return label && value != null && `${label} ${number(value, max - min)}`;
    });
    return [this.spell(this.data[0][place], (this.range[1] - this.range[0]) / 500), ...spelled.filter(Boolean)];
  }
}

function tickLabel(value) {
  const size = Math.abs(value);
  return size >= 1e7 || (size < 1e-4 && size > 0)
    ? Number(value.toPrecision(3)).toExponential()
    : String(Number(value.toPrecision(8)));
}

function series({ label, colour: name, dash, width = 1.25, stepped }) {
  const stroke = label ? colour(name) : "transparent";
  return {
    stroke,
    width,
    dash: dash?.map((length) => length * devicePixelRatio),
    paths: stepped ? uPlot.paths.stepped({ align: stepped === "before" ? -1 : 1 }) : uPlot.paths.linear(),
    points: { show: false, size: 5, fill: stroke, filter: label ? lonePoints : null },
  };
}

/** Return the places of values that no line reaches, such as a slow sensor's. */
function lonePoints(plot, line) {
  const [times, values] = [plot.data[0], plot.data[line]];
  const joins = (place, step) => values[place + (times[place + step] === times[place] ? 2 : 1) * step] != null;
  const places = [];
  values.forEach((value, place) => value != null && !joins(place, -1) && !joins(place, 1) && places.push(place));
  return places.length ? places : null;
}
