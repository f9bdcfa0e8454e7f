// @ts-check
// One VM: its counts, its findings and its timeline.

import { get, open } from "./api.js";
import { findings } from "./fleet.js";
import { about, facts, label, later, make, note, paged, size, when } from "./parts.js";

/** @typedef {import("./api.js").Item} Item */

const TYPES = "verdict,vm,vmm,channel,loss,summary,agent_silenced";
const [LEFT, RIGHT, ROW] = [110, 985, 22];

/** @type {(item: Item) => {lane: string, time: string, what: string}} */
function moment(item) {
  const { kind, time, data } = open(item.line);
  const lost = kind === "loss" && `${data.count} ${data.unit} at ${data.stage} (${data.cause})`;
  if (kind === "agent_silenced") return { lane: "silent", time, what: "the guest has stopped declaring" };
  const what = [data.state, lost, about(data), data.reason && `(${data.reason})`].filter(Boolean).join(" ");
  return { lane: String(data.verdict ?? kind), time, what };
}

/** @type {(items: Item[]) => HTMLElement} */
function chart(items) {
  const moments = items.map(moment).filter(({ time }) => Date.parse(time));
  const lanes = [...new Set(moments.map(({ lane }) => lane))].sort();
  const times = moments.map(({ time }) => Date.parse(time));
  const [first, last, bottom] = [Math.min(...times), Math.max(...times), ROW * (lanes.length + 1)];
  const svg = make("svg", { viewBox: `0 0 1000 ${bottom + 6}`, role: "img", "aria-label": "The events below, by time" });
  lanes.forEach((lane, index) => {
    const y = ROW * index + 12;
    svg.append(make("text", { x: "0", y: `${y + 4}` }, lane), make("line", { x1: `${LEFT}`, x2: `${RIGHT}`, y1: `${y}`, y2: `${y}` }));
  });
  moments.forEach(({ lane, time, what }, index) => {
    const x = LEFT + ((RIGHT - LEFT) * (times[index] - first)) / (last - first || 1);
    const place = { cx: `${x}`, cy: `${ROW * lanes.indexOf(lane) + 12}`, r: "4.5", class: label(lane).className };
    svg.append(make("circle", place, make("title", {}, `${when(time)} ${what}`)));
  });
  for (const [time, x, anchor] of moments.length ? [[first, LEFT, "start"], [last, RIGHT, "end"]] : []) {
    svg.append(make("text", { x: `${x}`, y: `${bottom}`, class: "quiet", "text-anchor": `${anchor}` }, when(new Date(time).toISOString())));
  }
  return svg;
}

/** @type {(query: import("./api.js").Query) => HTMLElement} */
function timeline(query) {
  const picture = make("div", { class: "scroll" });
  /** @type {Item[]} */
  const shown = [];
  const table = paged({
    route: "events",
    query: { ...query, type: TYPES, order: "desc" },
    empty: "Nothing has happened yet.",
    loaded: (items) => shown.push(...items) && picture.replaceChildren(chart(shown)),
    columns: { "Time (UTC)": (item) => when(moment(item).time), Event: (item) => label(moment(item).lane), What: (item) => moment(item).what },
  });
  return make("section", { id: "timeline" }, make("h2", {}, "Timeline"), picture, table);
}

/** @type {(deployment: string, id: string) => HTMLElement[]} */
export const vm = (deployment, id) => [
  make("h1", {}, `VM ${id}`),
  later(async () => {
    const query = { deployment, vm: id };
    const [{ items: [found] }, { items: [used] }] = await Promise.all([get("vms", query), get("usage", query)]);
    if (!found) return [note("There is no such VM, or this token does not read its tenant.")];
    const verdicts = Object.entries(found.verdicts).filter(([, count]) => count).map(([name, count]) => `${count} ${name}`);
    return [
      facts([
        ["Host", `${found.node}, of tenant ${found.tenant}`],
        ["State", label(found.state)],
        ["Seen (UTC)", `${when(found.firstSeen)} to ${when(found.lastSeen)}`],
        ["Verdicts", verdicts.join(", ") || "none"],
        ["Closed flows", used && `${used.flows}, which sent ${size(used.txBytes)} and received ${size(used.rxBytes)}`],
      ]),
      make("section", { id: "findings" }, make("h2", {}, "Findings"), findings(query, "Nothing has been found against this VM.")),
      timeline(query),
    ];
  }),
];
