// @ts-check
// The fleet: which VMs lied, and which hosts cannot be relied on.

import { open } from "./api.js";
import { about, label, link, make, paged, when } from "./parts.js";

/** @typedef {import("./api.js").Item} Item */

/** @type {(item: Item) => HTMLElement} */
const vmLink = (item) => link(item.vm, "vm", item.deployment, item.vm);

/** @type {(query: import("./api.js").Query, empty: string) => HTMLElement} */
export const findings = (query, empty) =>
  paged({
    route: "findings",
    query: { limit: 15, ...query },
    empty,
    columns: {
      "Time (UTC)": (finding) => when(finding.time),
      Finding: (finding) => link(label(finding.kind), "finding", finding.id),
      Host: (finding) => `${finding.tenant} / ${finding.node}`,
      VM: (finding) => finding.vm && vmLink(finding),
      What: (finding) => (finding.line ? about(open(finding.line).data) : `${finding.detail}${finding.resolved ? " (resolved)" : ""}`),
    },
  });

/** @type {(host: Item) => HTMLElement} */
function standing(host) {
  const kinds = Object.keys(host.standing).filter((kind) => host.standing[kind]);
  if (kinds.length) return make("span", { class: "bad" }, kinds.join(", "), host.revoked && ", revoked");
  const state = host.revoked ? "revoked" : host.lastSeen ? "in order" : "never heard from";
  return make("span", { class: state === "in order" ? "good" : "quiet" }, state);
}

/** @returns {HTMLElement} */
function vms() {
  const name = /** @type {HTMLInputElement} */ (make("input", { type: "search", placeholder: "A VM's id", "aria-label": "A VM's id" }));
  const liars = /** @type {HTMLInputElement} */ (make("input", { type: "checkbox" }));
  const form = make("form", {}, name, make("label", {}, liars, " Only those with findings"));
  const place = make("div");
  /** @type {(event?: Event) => void} */
  const show = (event) => {
    event?.preventDefault();
    const query = { vm: name.value.trim(), findings: liars.checked };
    const columns = {
      VM: vmLink,
      Host: (/** @type {Item} */ vm) => `${vm.tenant} / ${vm.node}`,
      State: (/** @type {Item} */ vm) => label(vm.state),
      Findings: (/** @type {Item} */ vm) => make("span", { class: vm.findings ? "bad" : "" }, vm.findings),
      Corroborated: (/** @type {Item} */ vm) => vm.verdicts.corroborated,
      Unverifiable: (/** @type {Item} */ vm) => vm.verdicts.unverifiable,
      "Last event (UTC)": (/** @type {Item} */ vm) => when(vm.lastSeen),
    };
    place.replaceChildren(paged({ route: "vms", query, columns, empty: query.vm || query.findings ? "No VM matches." : "No VM has been reported yet." }));
  };
  form.onsubmit = form.onchange = show;
  show();
  return make("div", {}, form, place);
}

/** @returns {HTMLElement[]} */
export const fleet = () => [
  make("h1", {}, "Fleet"),
  make("section", { id: "findings" }, make("h2", {}, "Latest findings"), findings({}, "Nothing has been found.")),
  make("section", { id: "vms" }, make("h2", {}, "VMs"), vms()),
  make(
    "section",
    { id: "hosts" },
    make("h2", {}, "Hosts"),
    paged({
      route: "hosts",
      empty: "No host is enrolled. Add one with crosswitness-collector enroll.",
      columns: {
        Host: (host) => host.node,
        Tenant: (host) => host.tenant,
        Evidence: standing,
        VMs: (host) => host.vms,
        Events: (host) => host.events,
        Withheld: (host) => host.withheld,
        "Last heard (UTC)": (host) => when(host.lastSeen),
      },
    }),
  ),
];
