// Light or dark: as the system has it, until the user chooses.

import { changed } from "./state.js";

const system = matchMedia("(prefers-color-scheme: dark)");
const root = document.documentElement;
const colours = new Map(); // by theme and name, since asking for one has the browser work out all styles

export function isDark() {
  return root.dataset.theme === "dark";
}

export function setDark(dark) {
  root.dataset.theme = dark ? "dark" : "light";
  remembered(dark === system.matches ? "" : root.dataset.theme);
}

/** Return one of the style sheet's colours, for a canvas. */
export function colour(name) {
  const key = `${root.dataset.theme} ${name}`;
  if (!colours.has(key)) colours.set(key, getComputedStyle(root).getPropertyValue(`--${name}`));
  return colours.get(key);
}

/** Return the user's choice, after storing a new one if that is given. A browser may allow no storage. */
function remembered(choice) {
  try {
    if (choice !== undefined) localStorage.setItem("theme", choice);
    return localStorage.getItem("theme");
  } catch {
    return null;
  }
}

function follow() {
  root.dataset.theme = remembered() || (system.matches ? "dark" : "light");
}

system.addEventListener("change", () => (follow(), changed()));
follow();
