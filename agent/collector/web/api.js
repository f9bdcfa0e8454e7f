// @ts-check
// The API, and the token for it. The token stays in this tab, and is never part of a request's URL.

/** @typedef {Record<string, any>} Item */
/** @typedef {Record<string, string | number | boolean | null | undefined>} Query */

export const token = {
  /** @returns {string | null} */
  get: () => sessionStorage.getItem("token"),
  /** @param {string} value */
  set: (value) => sessionStorage.setItem("token", value),
  /** @returns {void} */
  forget: () => sessionStorage.removeItem("token"),
};

/**
 * @param {string} route
 * @param {Query} [query]
 * @returns {Promise<Item>}
 */
export async function get(route, query = {}) {
  const given = Object.entries(query).filter(([, value]) => value || value === 0);
  const search = new URLSearchParams(given.map(([name, value]) => [name, String(value)]));
  const headers = { Authorization: `Bearer ${encodeURIComponent(token.get() ?? "")}` };
  const response = await fetch(`v1/${route}?${search}`, { headers, signal: AbortSignal.timeout(40000) }).catch(() => {
    throw new Error("The collector does not answer.");
  });
  if (response.status === 401) dispatchEvent(new Event("refused"));
  const answer = await response.json().catch(() => null);
  if (response.ok && answer) return answer;
  throw new Error(`The collector says: ${answer?.error ?? `status ${response.status}`}.`);
}

/**
 * A line's event, out of its envelope.
 * @param {Item | string} line
 * @returns {{kind: string, time: string, data: Item, kid?: string}}
 */
export function open(line) {
  const envelope = typeof line === "string" ? JSON.parse(line) : line;
  const event = envelope.event ?? envelope;
  const kind = String(event.type ?? "withheld").split(".").pop() ?? "";
  return { kind, time: event.time, data: event.data ?? {}, kid: envelope.signerKid };
}
