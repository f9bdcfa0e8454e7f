// @ts-check
// One finding: what each side said, and the proof that the host signed it.

import { get, open } from "./api.js";
import { about, destination, facts, label, later, link, make, note, when } from "./parts.js";

/** @typedef {import("./api.js").Item} Item */
/** @typedef {import("./parts.js").Child} Child */

/** @type {Record<string, string>} */
const MEANINGS = {
  undeclared: "The host saw a connection that the guest did not declare.",
  unwitnessed: "The guest declared a connection that the host did not see.",
  contradicted: "The guest declared one thing, and the host saw another.",
  guest_overflow: "The guest went over its quota, so its traffic could not be judged.",
  vmm: "The VM's monitor process did something that it is not expected to do.",
  gap: "Part of the host's log has not come, though later parts have.",
  fork: "The host signed two different histories for one log.",
  rollback: "The host's log went back to an earlier state, or was replaced.",
  quiet: "The host stopped sending.",
};
const BOOKKEEPING = ["class", "clockMs", "host", "join", "marks", "provenance", "recounts", "runSeq", "seq", "stream", "synTag", "tally"];

/** @type {(name: string, value: unknown) => [string, Child][]} */
function members(name, value) {
  if (name === "connection") return [[name, destination(/** @type {Item} */ (value))]];
  if (name === "guest") return Object.entries(value ?? {}).flatMap(([name, value]) => members(name, value));
  return BOOKKEEPING.includes(name) ? [] : [[name, typeof value === "string" ? value : JSON.stringify(value)]];
}

/** @type {(proven: Item) => HTMLElement} */
function proof(proven) {
  const { data, kid } = open(proven.checkpoint);
  const outcome = proven.verified ? `Signed by ${kid}, in the checkpoint at seq ${data.seq}` : "NOT VERIFIED: the stored bytes are not what the host signed";
  const leaf = proven.leafIndex !== null && `index ${proven.leafIndex} of ${proven.treeSize}`;
  return make(
    "details",
    { class: "proof" },
    make("summary", { class: proven.verified ? "good" : "bad" }, outcome),
    facts([
      ["Line", make("code", {}, proven.line)],
      ["Leaf", leaf],
      ["Audit path", proven.path.length > 0 && make("code", {}, proven.path.join("\n"))],
      ["Root", make("code", {}, data.root)],
      ["Checkpoint", leaf && make("code", {}, proven.checkpoint)],
    ]),
  );
}

/** @type {(id: string, title: string, events: Item[], none: string) => HTMLElement} */
function side(id, title, events, none) {
  const shown = events.flatMap((proven) => {
    const { kind, time, data } = open(proven.line);
    return [facts([["event", `${kind} at ${when(time)}, seq ${proven.seq}`], ...Object.entries(data).flatMap(([name, value]) => members(name, value))]), proof(proven)];
  });
  return make("section", { id, class: "side" }, make("h3", {}, title), ...(shown.length ? shown : [note(none)]));
}

/** @type {(found: Item) => HTMLElement[]} */
function sides(found) {
  const own = [found.event].filter(Boolean);
  if (found.contradicts.length) return [side("first", "The host signed first", found.contradicts, "Nothing."), side("second", "and later", own, "Nothing.")];
  if (!found.vm) return [];
  const none = found.absent.length ? "Nothing that the collector holds." : "Nothing.";
  return [side("declared", "The guest declared", found.declared, none), side("witnessed", "The host witnessed", found.kind === "vmm" ? own : found.witnessed, none)];
}

/** @type {(id: string) => HTMLElement[]} */
export const finding = (id) => [
  make("h1", {}, `Finding ${id}`),
  later(async () => {
    const found = await get(`findings/${encodeURIComponent(id)}`);
    const data = found.line && open(found.line).data;
    const bytes = Object.entries(data?.bytes ?? {}).map(([way, { declared, atLeast, atMost }]) => `${way}: declared ${declared}, witnessed ${atLeast} to ${atMost}`);
    const proven = found.event && proof(found.event);
    proven?.setAttribute("open", "");
    return [
      make("p", {}, make("strong", {}, label(found.kind)), ". ", MEANINGS[found.kind]),
      facts([
        ["What", found.detail ?? about(data)],
        ["Declared as", destination(data?.declaredConnection)],
        ["Bytes", bytes.join("\n")],
        ["VM", found.vm && link(found.vm, "vm", found.deployment, found.vm)],
        ["Host", `${found.node}, of tenant ${found.tenant}`],
        ["Time (UTC)", when(found.time)],
        ["Resolved", found.resolved && when(found.resolved)],
        ["Cited, and not here", found.absent.join("\n")],
      ]),
      make("div", { class: "sides" }, ...sides(found)),
      make(
        "section",
        { id: "proof" },
        make("h2", {}, "Proof"),
        proven || note("The finding is that these lines are missing, so there is none to show."),
        note("The collector checked this just now. To rely on the host's key alone, run this with a token in CROSSWITNESS_TOKEN. For a host that has forked, it fails."),
        make("pre", {}, `crosswitness verify --server ${location.origin} --node ${found.node} --keys verify-keys.json --allow-open --allow-withheld S2,S3`),
      ),
    ];
  }),
];
