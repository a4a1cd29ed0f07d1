// Requests to the console's server.

import { state } from "./state.js";

const address = new URL(location.href);

export const loop = Number(address.searchParams.get("loop")) || 0;

// The token leaves the address bar. This tab keeps its own, and a new tab takes the one that was opened last.
let token = address.searchParams.get("token");
try {
  if (token) localStorage.setItem("token", token);
  token ??= sessionStorage.getItem("token") ?? localStorage.getItem("token") ?? "";
  sessionStorage.setItem("token", token);
  address.searchParams.delete("token");
  history.replaceState(null, "", address);
} catch {
  token ??= ""; // the browser allows no storage, so the token stays in the address
}

/** The server's refusal of a request. Any other error means that no answer came. */
export class Refusal extends Error {
  constructor(status, reason) {
    super(reason);
    this.status = status;
  }
}

export async function get(route, query = [], seconds = 10) {
  const aborter = new AbortController();
  const timer = setTimeout(() => aborter.abort(), 1000 * seconds);
  try {
    return await request(route, query, { signal: aborter.signal });
  } finally {
    clearTimeout(timer);
  }
}

export function post(route, body) {
  const headers = { "Content-Type": "application/json", Authorization: `Bearer ${token}` };
  return request(route, [], { method: "POST", body: JSON.stringify(body) }, headers);
}

// Polls go on while the console is down and anyone may have its port, so they show only the token's beginning.
async function request(route, query, options, headers = { "Token-Hint": token.slice(0, 8) }) {
  const url = `api/${route}?${new URLSearchParams([["loop", loop], ...query])}`;
  const response = await fetch(url, { ...options, headers });
  if (!response.ok) throw new Refusal(response.status, await response.text());
  return response.json();
}

/** Return the reason for a failed request as a sentence. */
export function reason(error) {
  return sentence(error instanceof Refusal ? error.message : "The console does not answer.");
}

/** Return a text with a capital, unless it begins with the name of a signal or a file. */
export function sentence(text) {
  const isName = state.view?.signals?.some(({ name }) => text.startsWith(`${name} `));
  return isName ? text : text.replace(/^[a-z](?=[a-z]*([ ,:]|$))/, (letter) => letter.toUpperCase());
}
