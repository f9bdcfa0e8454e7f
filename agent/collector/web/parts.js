// @ts-check
// What the views are built from. All text goes in as text, since guests and hosts choose it.

import { get } from "./api.js";

/** @typedef {import("./api.js").Item} Item */
/** @typedef {Node | string | number | null | undefined | false} Child */

/** Characters that would hide or reorder the text around them. */
const UNSEEN = /[^\P{Cc}\n]|[\p{Cf}\u2028\u2029]/gu;

/**
 * @param {string} tag
 * @param {Record<string, string>} [attributes]
 * @param {...Child} children
 * @returns {HTMLElement}
 */
export function make(tag, attributes = {}, ...children) {
  const svg = ["svg", "circle", "line", "text", "title"].includes(tag);
  const node = /** @type {HTMLElement} */ (svg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag));
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  for (const child of children.filter((child) => child || child === 0)) {
    node.append(child instanceof Node ? child : String(child).replace(UNSEEN, (c) => `\\u{${c.codePointAt(0)?.toString(16)}}`));
  }
  return node;
}

/** @type {(text: Child, ...path: (string | number)[]) => HTMLElement} */
export const link = (text, ...path) => make("a", { href: `#/${path.map(encodeURIComponent).join("/")}` }, text);

/** @type {(text: string) => HTMLElement} */
export const label = (text) => make("span", { class: /^\w+$/.test(text) ? text : "" }, String(text).replaceAll("_", " "));

/** @type {(time: unknown) => string} */
export const when = (time) => (time ? String(time).slice(0, 19).replace("T", " ") : "never");

/** @type {(text: string) => HTMLElement} */
export const note = (text) => make("p", { class: "state" }, text);

/** @type {(pairs: [string, Child][]) => HTMLElement} */
export const facts = (pairs) =>
  make("dl", {}, ...pairs.filter(([, value]) => value || value === 0).flatMap(([name, value]) => [make("dt", {}, name), make("dd", {}, value)]));

/** @type {(count: number) => string} */
export function size(count) {
  const power = Math.min(Math.floor(Math.log2(Math.max(count, 1)) / 10), 4);
  return `${(count / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @type {(connection?: Item) => string} */
export function destination(connection) {
  if (!connection) return "";
  const { proto, dstAddr, dstPort } = connection;
  if (!dstAddr) return dstPort ? `${proto} port ${dstPort}` : String(proto);
  const address = String(dstAddr).includes(":") && dstPort ? `[${dstAddr}]` : dstAddr;
  return `${proto} ${address}${dstPort ? `:${dstPort}` : ""}`;
}

/** @type {(data: Item) => string} */
export function about(data) {
  const name = data.names?.dns ?? data.names?.sni;
  const stopped = ["denied", "guarded"].includes(data.gateway?.decision) && "denied by the proxy";
  const parts = [data.action, destination(data.connection), name && `(${name})`, data.path, data.process?.comm && `by ${data.process.comm}`, stopped];
  return parts.filter(Boolean).join(" ");
}

/**
 * Shows that something is loading, then what came of it, or the error and a way to try again.
 * @param {() => Promise<Child[]>} load
 * @returns {HTMLElement}
 */
export function later(load) {
  const place = make("div");
  const attempt = () => {
    place.replaceChildren(make("p", { class: "state", role: "status" }, "Loading…"));
    load().then(
      (children) => place.replaceChildren(make("div", {}, ...children)),
      (error) => {
        const again = make("button", {}, "Try again");
        again.onclick = attempt;
        place.replaceChildren(make("p", { class: "state", role: "alert" }, error.message, again));
      },
    );
  };
  attempt();
  return place;
}

/**
 * A table of a route's items, a page at a time.
 * @param {{route: string, query?: import("./api.js").Query, empty: string, columns: Record<string, (item: Item) => Child>, loaded?: (items: Item[]) => void}} list
 * @returns {HTMLElement}
 */
export function paged({ route, query, empty, columns, loaded }) {
  const body = make("tbody");
  const head = make("thead", {}, make("tr", {}, ...Object.keys(columns).map((name) => make("th", { scope: "col" }, name))));
  const table = make("div", { class: "scroll", hidden: "" }, make("table", {}, head, body));
  /** @type {(cursor?: string) => HTMLElement} */
  const page = (cursor) =>
    later(async () => {
      let { items, next } = await get(route, { limit: 50, ...query, cursor });
      // A page of events can be empty though there are more.
      for (let tries = 0; !items.length && next && tries < 20; tries++) ({ items, next } = await get(route, { limit: 50, ...query, cursor: next }));
      for (const item of items) {
        body.append(make("tr", {}, ...Object.entries(columns).map(([name, cell]) => make("td", name === "What" ? { class: "note" } : {}, cell(item)))));
      }
      table.hidden = !body.children.length;
      loaded?.(items);
      const more = make("button", {}, "Show more");
      more.onclick = () => more.replaceWith(page(next));
      return [next ? more : table.hidden && note(empty)];
    });
  return make("div", {}, table, page());
}
