// Sends one transaction, follows it until it is certified, and reads it back from the log.

import { ask, element, textElement } from "./page.js";

/** @param {string} text @returns {Promise<void>} */
export async function submit(text) {
  // A list of its own, so that an earlier transaction that is still under way writes nothing here.
  const steps = /** @type {HTMLElement} */ (element("progress").cloneNode());
  element("progress").replaceWith(steps);
  const began = performance.now();
  /** @param {string} step @returns {void} */
  const show = (step) => steps.append(textElement("li", step));
  /** @returns {string} */
  const after = () => `after ${Math.round(performance.now() - began)} ms`;
  // Sending the same bytes again only waits for them.
  /** @param {string} query @returns {Promise<{id: string, commit: number, position: number}>} */
  const post = (query) => ask(`v1/transactions${query}`, { method: "POST", body: text });
  try {
    const { id } = await post("");
    show(`Accepted ${after()}, with id ${id.slice(0, 16)}…`);
    const ordered = await post("?wait=ordered");
    show(`Ordered ${after()}, at position ${ordered.position} of commit ${ordered.commit}`);
    // A recovery can move a transaction until it is certified.
    const { commit, position } = await post("?wait=certified");
    show(`Certified ${after()}`);
    /** @type {string} */
    const hex = (await ask(`v1/commits?from=${commit}&limit=1`)).transactions[position];
    const bytes = Uint8Array.from(hex.match(/../g) ?? [], (pair) => parseInt(pair, 16));
    show(`The log has: ${new TextDecoder().decode(bytes)}`);
  } catch (error) {
    show(`It failed: ${/** @type {Error} */ (error).message}`);
  }
}
