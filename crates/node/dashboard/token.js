// The member's token. It is kept for this tab alone, and no cookie holds it, so no other site can have it sent.

const KEY = "rorqual-token";

/** @returns {boolean} */
export function hasToken() {
  return sessionStorage.getItem(KEY) !== null;
}

/** @param {string} token @returns {void} */
export function keepToken(token) {
  // A header cannot hold what is not ASCII, and neither can the right token.
  sessionStorage.setItem(KEY, token.trim().replace(/[^ -~]/g, "?"));
}

/** @param {string} path @param {RequestInit} [options] @returns {Promise<Response>} */
export function fetchWithToken(path, options) {
  return fetch(path, hasToken() ? { ...options, headers: { Authorization: `Bearer ${sessionStorage.getItem(KEY)}` } } : options);
}

/** A link cannot send a header, so its text is fetched and then shown. @param {string} url @returns {Promise<void>} */
export async function openWithToken(url) {
  const text = await (await fetchWithToken(url)).text();
  location.assign(URL.createObjectURL(new Blob([text], { type: "text/plain;charset=utf-8" })));
}
