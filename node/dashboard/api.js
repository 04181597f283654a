// Calls the admin API of the node that served the page.

const PATIENCE_MS = 5000;
const TOKEN = "covey-token";

export class Unauthorized extends Error {}

/** @param {string} token */
export function useToken(token) {
  sessionStorage.setItem(TOKEN, token);
}

export function hasToken() {
  return sessionStorage.getItem(TOKEN) !== null;
}

/**
 * @template T
 * @param {string} path
 * @param {object} [body] makes it a POST
 * @returns {Promise<T>}
 */
export async function ask(path, body) {
  const limit = new AbortController();
  setTimeout(() => limit.abort(), PATIENCE_MS);
  const response = await fetch(path, {
    method: body ? "POST" : "GET",
    body: JSON.stringify(body),
    headers: hasToken() ? { Authorization: `Bearer ${sessionStorage.getItem(TOKEN)}` } : {},
    signal: limit.signal,
  });
  const answer = await response.json();
  if (!response.ok) {
    throw response.status === 401 ? new Unauthorized() : new Error(answer.message);
  }
  return answer;
}
