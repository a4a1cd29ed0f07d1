// What the page knows, and the call by which any part has the page drawn again.

export const state = {
  view: null, // the server's last description of the loop
  fault: null, // the notice that says why no fresh one comes
  dated: false, // the tab was hidden, and waits for its first view since
};

const LEISURELY_MS = 3000;

/** Return a count that all pages step together, at which they paint what need not be painted every second. */
export function leisurelyRound() {
  return Math.floor(Date.now() / LEISURELY_MS);
}

const painters = [];

export function onChange(painter) {
  painters.push(painter);
}

export function changed() {
  for (const paint of painters) paint(state.view);
}

/** Whether the values on the page may no longer be the plant's. */
export function isStale() {
  return Boolean(state.fault || state.dated || state.view?.stale);
}

export function mayOperate() {
  return state.view.role === "operate" && state.view.changeable;
}
