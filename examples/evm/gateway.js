// Serves Ethereum's JSON-RPC. Transactions go to Rorqual, and reads go to the replica's anvil.

import { createServer } from "node:http";
import { getBytes } from "ethers";
import { decode } from "./replica.js";
import { INTERNAL_ERROR, RpcError, call } from "./rpc.js";

/** @typedef {import("./replica.js").Replica} Replica */

const MAX_BODY_BYTES = 8 << 20;
const MAX_BATCH = 1000;
const PATIENCE_MS = 30_000;

// Only these calls reach anvil. Any other could change one replica's state and not the others'.
const READS = new Set(
  `web3_clientVersion net_version net_listening eth_chainId eth_syncing eth_blockNumber eth_call eth_estimateGas
  eth_createAccessList eth_gasPrice eth_maxPriorityFeePerGas eth_feeHistory eth_getBalance eth_getCode eth_getStorageAt
  eth_getProof eth_getTransactionCount eth_getBlockByHash eth_getBlockByNumber eth_getBlockReceipts
  eth_getBlockTransactionCountByHash eth_getBlockTransactionCountByNumber eth_getTransactionByHash
  eth_getTransactionByBlockHashAndIndex eth_getTransactionByBlockNumberAndIndex eth_getTransactionReceipt eth_getLogs
  eth_newFilter eth_newBlockFilter eth_getFilterChanges eth_getFilterLogs eth_uninstallFilter`.split(/\s+/),
);

/** Answers once the transaction is in a block here. @param {Replica} replica @param {unknown} given @returns {Promise<string>} */
async function send(replica, given) {
  const [{ raw, hash, from, nonce }, signal] = [decode(given), AbortSignal.timeout(PATIENCE_MS)];
  const isMined = async () => (await call(replica.anvil, "eth_getTransactionReceipt", [hash])) !== null;
  // Wait for the nonce before it. If it were ordered too early it would be skipped, and could not be sent again,
  // because Rorqual orders the same bytes only once.
  for (let seen = replica.height; (await replica.nonce(from)) < nonce; seen = replica.height) {
    await replica.reach(seen + 1, signal).catch(() => {
      throw new RpcError("nonce too high: the transaction before it has not come; this one was not sent");
    });
  }
  if ((await replica.nonce(from)) === nonce) {
    const url = `${replica.member}/v1/transactions?wait=certified`;
    const response = await fetch(url, { method: "POST", body: Buffer.from(getBytes(raw)), signal });
    const { commit, error } = /** @type {{ commit: number, error?: string }} */ (await response.json());
    if (error) throw new RpcError(error);
    await replica.reach(commit + 1, signal);
  }
  if (await isMined()) return hash;
  if ((await replica.nonce(from)) > nonce) throw new RpcError("nonce too low");
  throw new RpcError("it was ordered and skipped, for its balance, fee or gas; fix that, and sign it with another fee");
}

/** @param {Replica} replica @param {any} request @returns {Promise<object>} */
async function answer(replica, request) {
  const { method, params = [] } = request ?? {};
  const id = ["string", "number"].includes(typeof request?.id) ? request.id : null;
  try {
    if (method === "eth_sendRawTransaction") return { jsonrpc: "2.0", id, result: await send(replica, params?.[0]) };
    if (method === "eth_accounts") return { jsonrpc: "2.0", id, result: [] };
    if (!READS.has(method)) throw new RpcError("this address takes only reads and eth_sendRawTransaction", -32601);
    return { jsonrpc: "2.0", id, result: await call(replica.anvil, method, params) };
  } catch (error) {
    const { code, message, data } = error instanceof RpcError ? error : new RpcError(`try again: ${error}`, INTERNAL_ERROR);
    return { jsonrpc: "2.0", id, error: { code, message, data } };
  }
}

/** @param {import("node:http").IncomingMessage} request @returns {Promise<unknown>} */
async function readJson(request) {
  /** @type {Buffer[]} */
  const chunks = [];
  let bytes = 0;
  for await (const chunk of request) {
    bytes += chunk.length;
    if (bytes <= MAX_BODY_BYTES) chunks.push(chunk);
  }
  if (bytes > MAX_BODY_BYTES) throw new Error(`a request has at most ${MAX_BODY_BYTES} bytes`);
  return JSON.parse(Buffer.concat(chunks).toString());
}

/** @param {Replica} replica @param {unknown} body @returns {Promise<object>} */
async function answerAll(replica, body) {
  if (!Array.isArray(body)) return answer(replica, body);
  if (body.length > MAX_BATCH) throw new Error(`a batch has at most ${MAX_BATCH} requests`);
  return Promise.all(body.map((request) => answer(replica, request)));
}

/** @param {Replica} replica @returns {import("node:http").Server} */
export function gateway(replica) {
  return createServer(async (request, response) => {
    const text = await readJson(request)
      .then(async (body) => JSON.stringify(await answerAll(replica, body)))
      .catch(({ message }) => JSON.stringify({ jsonrpc: "2.0", id: null, error: { code: -32600, message } }));
    response.setHeader("content-type", "application/json").end(text);
  });
}
