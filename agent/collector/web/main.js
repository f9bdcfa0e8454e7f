// @ts-check
// Signing in, and which view the address asks for.

import { token } from "./api.js";
import { finding } from "./finding.js";
import { fleet } from "./fleet.js";
import { link, make, note } from "./parts.js";
import { vm } from "./vm.js";

const main = /** @type {HTMLElement} */ (document.querySelector("main"));
const leave = /** @type {HTMLElement} */ (document.querySelector("#leave"));

/** @type {(refused: boolean) => import("./parts.js").Child[]} */
function signIn(refused) {
  const field = /** @type {HTMLInputElement} */ (make("input", { type: "password", required: "", autocomplete: "off", "aria-label": "Read token" }));
  const form = make("form", {}, field, make("button", {}, "Sign in"));
  form.onsubmit = (event) => {
    event.preventDefault();
    token.set(field.value.trim());
    show();
  };
  const why = "That token was not accepted, or the collector also wants a client certificate.";
  return [
    make("h1", {}, "Sign in"),
    make("p", {}, "Give a read token. An operator makes one with ", make("code", {}, "crosswitness-collector token create"), "."),
    form,
    refused && make("p", { class: "state", role: "alert" }, why),
  ];
}

/** @returns {import("./parts.js").Child[]} */
function view() {
  try {
    const [name, first, second] = location.hash.split("/").slice(1).map(decodeURIComponent);
    if (!name) return fleet();
    if (name === "vm" && first && second) return vm(first, second);
    if (name === "finding" && first) return finding(first);
  } catch (error) {
    if (!(error instanceof URIError)) throw error;
  }
  return [make("h1", {}, "No such page"), note("The address may have been cut short."), link("Show the fleet")];
}

/** @type {(refused?: boolean) => void} */
function show(refused = false) {
  leave.hidden = !token.get();
  main.replaceChildren(make("div", {}, ...(token.get() ? view() : signIn(refused))));
  const heading = /** @type {HTMLElement} */ (main.querySelector("h1"));
  document.title = `${heading.textContent} · crosswitness`;
  heading.tabIndex = -1;
  (token.get() ? heading : main.querySelector("input"))?.focus();
}

leave.onclick = () => (token.forget(), show());
addEventListener("refused", () => (token.forget(), show(true)));
addEventListener("hashchange", () => show());
show();
