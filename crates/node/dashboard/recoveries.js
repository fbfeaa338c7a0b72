// Lists the recoveries from broken enclaves: the one under way, and those that have ended an era.

import { element, textElement } from "./page.js";

/**
 * @typedef {{member: number, term: number, round: number}} Culprit
 * @typedef {{era: number, frozen: {step: string, culprits: Culprit[]}?, taken_back: {first: number, last: number}?,
 *   recoveries: {era: number, commits: number, culprits: Culprit[]}[]}} Recoveries
 */

/** @type {Record<string, string>} */
const STEPS = {
  level: "comparing logs",
  end: "signing the end of the log",
  agree: "agreeing on that end",
  resume: "signing the next era",
};

let shown = "";

/** @param {string} text @param {number} era @param {Culprit[]} culprits @returns {HTMLElement} */
function item(text, era, culprits) {
  const line = textElement("li", text);
  for (const { member, term, round } of culprits) {
    const proof = Object.assign(textElement("a", "proof"), { href: `v1/evidence?era=${era}&member=${member}` });
    line.append(` Member ${member}'s enclave signed two vertices in term ${term}, round ${round} (`, proof, ").");
  }
  return line;
}

/** @param {Recoveries} status @returns {void} */
export function showRecoveries({ era, frozen, recoveries, taken_back }) {
  // A link that is replaced at every refresh would lose clicks.
  const latest = JSON.stringify([era, frozen, recoveries, taken_back]);
  if (latest === shown) return;
  shown = latest;
  const items = recoveries.map(({ era: ended, commits, culprits }) =>
    item(`A recovery ended era ${ended} after ${commits.toLocaleString()} commit${commits === 1 ? "" : "s"}.`, ended, culprits),
  );
  if (taken_back) {
    items.push(item(`This member took back commits ${taken_back.first} to ${taken_back.last}, which it had shown as ordered.`, era, []));
  }
  if (frozen) {
    items.push(item(`Frozen in era ${era}, and ${STEPS[frozen.step]}. Transactions are accepted, and wait.`, era, frozen.culprits));
  }
  element("recoveries").replaceChildren(...items);
  element("broken").hidden = items.length === 0;
}
