// Everything reaches the page as text, and never as markup.

import { fetchWithToken } from "./token.js";

export class Unauthorized extends Error {}

/** @param {string} id @returns {HTMLElement} */
export function element(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/** @param {string} tag @param {string} text @returns {HTMLElement} */
export function textElement(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

/** Returns the answer's JSON, or throws the member's own error. @param {string} path @param {RequestInit} [options] @returns {Promise<any>} */
export async function ask(path, options) {
  const answer = await fetchWithToken(path, options);
  const body = await answer.json();
  if (answer.status === 401) throw new Unauthorized(body.error);
  if (!answer.ok) throw new Error(body.error);
  return body;
}
