// Light or dark: as the system has it, until the user chooses.

const system = matchMedia("(prefers-color-scheme: dark)");
const root = document.documentElement;

export function isDark() {
  return root.dataset.theme === "dark";
}

export function setDark(dark) {
  root.dataset.theme = dark ? "dark" : "light";
  remembered(dark === system.matches ? "" : root.dataset.theme);
}

/** Return one of the style sheet's colours, for a canvas. */
export function colour(name) {
  return getComputedStyle(root).getPropertyValue(`--${name}`);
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

system.addEventListener("change", follow);
follow();
