// Keeps the page up to date with the member that serves it.

import { drawDag } from "./dag.js";
import { Unauthorized, ask, element, textElement } from "./page.js";
import { showRecoveries } from "./recoveries.js";
import { submit } from "./submit.js";
import { hasToken, keepToken, openWithToken } from "./token.js";

/**
 * @typedef {{member: number, enclave: string, round: number?, connected: boolean, key_refusal: string?,
 *   late: {since_ms: number}?, equivocated: object?, link: Link?}} Member
 * @typedef {{bytes_per_second: number, round_trip_us: number?, backlog_bytes: number}} Link
 * @typedef {{member: number, state: string, term: number, certified_commits: number, members: Member[],
 *   halted: string?, damage: string?, warning: string?, mempool: {unsent_bytes: number}, convicted: number[]}
 *   & import("./recoveries.js").Recoveries} Status
 * @typedef {{status: Status, vertices: import("./dag.js").Vertex[], commits: import("./dag.js").Commit[],
 *   ordered: number, timed: number, timed_seconds: number}} State
 */

const REFRESH_MS = 250;
const RATE_WINDOW_MS = 3000;

/** @type {{atMs: number, state: State}[]} */
const recent = [];
let isPaused = false;

/** @param {string} id @param {string} text @returns {void} */
function show(id, text) {
  if (element(id).textContent !== text) element(id).textContent = text;
}

/** @param {Member} member @param {number[]} convicted @returns {string} */
function describe({ member, connected, key_refusal, late, equivocated }, convicted) {
  const faults = [
    convicted.includes(member) && "convicted: may use no enclave",
    !connected && "no link",
    late && `late since ${new Date(late.since_ms).toLocaleTimeString()}`,
    key_refusal && `key refused: ${key_refusal}`,
    equivocated && "signed two vertices for a round",
  ];
  return faults.filter(Boolean).join(", ") || "on time";
}

/** @param {number} bytes @returns {string} */
function kilobytes(bytes) {
  return `${Math.round(bytes / 1000).toLocaleString()} kB`;
}

/** @param {Link?} link @returns {string[]} Its rate, round trip and backlog. */
function linkCells(link) {
  if (!link) return ["–", "–", "–"];
  const roundTrip = link.round_trip_us === null ? "–" : `${(link.round_trip_us / 1000).toFixed(1)} ms`;
  return [`${((link.bytes_per_second * 8) / 1e6).toFixed(1)} Mbit/s`, roundTrip, kilobytes(link.backlog_bytes)];
}

/** @param {State} state @returns {void} */
function showRates(state) {
  const atMs = performance.now();
  // A member that has restarted times from zero.
  if (recent.some((earlier) => earlier.state.timed > state.timed)) recent.length = 0;
  while (recent.length > 1 && recent[0].atMs < atMs - RATE_WINDOW_MS) recent.shift();
  const first = recent.at(0);
  recent.push({ atMs, state });
  if (!first) return;
  const timed = state.timed - first.state.timed;
  show("throughput", Math.round(((state.ordered - first.state.ordered) * 1000) / (atMs - first.atMs)).toLocaleString());
  show("latency", timed ? `${(((state.timed_seconds - first.state.timed_seconds) * 1000) / timed).toFixed(1)} ms` : "–");
}

/** @param {State} state @returns {void} */
function render({ status, vertices, commits, ordered }) {
  show("identity", `Member ${status.member} of ${status.members.length}, era ${status.era}, term ${status.term}: ${status.state.replace("_", " ")}`);
  const warning = status.halted ?? status.damage ?? status.warning;
  show("warning", warning ? `Warning: ${warning}` : "");
  showRecoveries(status);
  show("commits", status.certified_commits.toLocaleString());
  show("ordered", ordered.toLocaleString());
  show("unsent", kilobytes(status.mempool.unsent_bytes));
  const rows = status.members.map((member) => {
    const row = document.createElement("tr");
    const cells = [member.member, member.enclave, member.round ?? "–", ...linkCells(member.link), describe(member, status.convicted)];
    row.append(...cells.map((it) => textElement("td", String(it))));
    return row;
  });
  element("members").replaceChildren(...rows);
  if (!isPaused) drawDag(element("dag"), vertices, commits, status.members.length, status.certified_commits);
}

/** Shows the form for the token. Refreshing stops until it is sent. @returns {void} */
function askForToken() {
  show("warning", hasToken() ? "That is not this member's token." : "This member needs its token.");
  element("unlock").hidden = false;
  element("token").focus();
}

/** @returns {Promise<void>} */
async function refresh() {
  try {
    /** @type {State} */
    const state = await ask("dashboard/state", { signal: AbortSignal.timeout(5000) });
    render(state);
    showRates(state);
  } catch (error) {
    if (error instanceof Unauthorized) return askForToken();
    show("warning", "This member does not answer, so the page shows what it last said.");
  }
  setTimeout(refresh, REFRESH_MS);
}

element("pause").addEventListener("click", () => {
  isPaused = !isPaused;
  show("pause", isPaused ? "Resume" : "Pause");
});
element("submit").addEventListener("submit", (event) => {
  event.preventDefault();
  void submit(/** @type {HTMLInputElement} */ (element("transaction")).value);
});
element("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  const input = /** @type {HTMLInputElement} */ (element("token"));
  keepToken(input.value);
  input.value = "";
  element("unlock").hidden = true;
  void refresh();
});
document.addEventListener("click", (event) => {
  if (!hasToken() || !(event.target instanceof HTMLAnchorElement)) return;
  event.preventDefault();
  void openWithToken(event.target.href);
});
void refresh();
