// Numbers and times as the page spells them.

const NONE = "–";
const GROUPED = new Intl.NumberFormat("en");

/** Spell a measured or computed value, with as many decimals as suit a signal that spans about `scale`. */
export function number(value, scale) {
  if (value == null) return NONE;
  const size = scale || Math.abs(value) || 1;
  const decimals = Math.max(0, 3 - Math.ceil(Math.log10(size)));
  if (Math.abs(value) >= 1e9 || decimals > 8) return value.toExponential(2);
  return value.toFixed(decimals).replace(/^-(?=[0.]*$)/, "");
}

export function signed(value, scale) {
  const text = number(value, scale);
  return value > 0 && Number(text) !== 0 ? `+${text}` : text;
}

/** Spell a value that somebody has set, in full. */
export function exact(value) {
  return value == null ? "" : String(Number(value.toPrecision(10)));
}

export function percent(share) {
  return share == null ? NONE : `${(100 * share).toFixed(1)} %`;
}

export function count(value) {
  return GROUPED.format(value);
}

export const UNITS = [
  [86400, "d"],
  [3600, "h"],
  [60, "min"],
  [1, "s"],
  [1e-3, "ms"],
  [1e-6, "µs"],
];

export function duration(seconds) {
  if (seconds == null) return NONE;
  if (seconds === 0) return "0 s";
  const [size, unit] = UNITS.find(([size]) => Math.abs(seconds) >= (size > 1 ? 2 * size : size)) ?? UNITS.at(-1);
  return `${Number((seconds / size).toPrecision(3))} ${unit}`;
}

/** Spell a time of the plant as h:mm:ss, with the decimals that a `step` of seconds needs. */
export function clock(seconds, step = 1) {
  const decimals = Math.min(Math.max(Math.ceil(-Math.log10(step) - 1e-9), 0), 6);
  const rounded = Math.abs(Number(seconds.toFixed(decimals)));
  const minutes = String(Math.floor(rounded / 60) % 60).padStart(2, "0");
  const rest = (rounded % 60).toFixed(decimals).padStart(decimals ? decimals + 3 : 2, "0");
  return `${seconds < 0 ? "-" : ""}${Math.floor(rounded / 3600)}:${minutes}:${rest}`;
}

/** Read a time that is typed as seconds or as h:mm:ss. Anything else gives NaN. */
export function readClock(text) {
  return text.split(":").reduce((seconds, part) => 60 * seconds + readNumber(part), 0);
}

export function readNumber(text) {
  const plain = text.trim().replace("−", "-");
  const value = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i.test(plain) ? Number(plain) : NaN;
  return Number.isFinite(value) ? value : NaN;
}

/** Return the least and the greatest of some values, among which may be nulls and lists. */
export function extent(...values) {
  let [low, high] = [Infinity, -Infinity];
  const take = (value) => {
    if (Array.isArray(value)) value.forEach(take);
    else if (value != null) ((low = Math.min(low, value)), (high = Math.max(high, value)));
  };
  take(values);
  return low <= high ? [low, high] : [0, 0];
}
