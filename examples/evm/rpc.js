export const INTERNAL_ERROR = -32603;

/** An error that a JSON-RPC server answered with, as opposed to a failure to reach the server. */
export class RpcError extends Error {
  /** @param {string} message @param {number} [code] @param {unknown} [data] */
  constructor(message, code = -32000, data = undefined) {
    super(message);
    this.code = code;
    this.data = data;
  }
}

/** @param {string} url @param {string} method @param {unknown} [params] @returns {Promise<any>} */
export async function call(url, method, params = []) {
  const body = JSON.stringify({ jsonrpc: "2.0", id: 1, method, params });
  const response = await fetch(url, { method: "POST", headers: { "content-type": "application/json" }, body });
  const { result, error } = /** @type {any} */ (await response.json());
  if (error) throw new RpcError(error.message, error.code, error.data);
  return result;
}
