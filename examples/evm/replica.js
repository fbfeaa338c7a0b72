// Feeds one anvil a block for each certified commit. Nothing here may depend on the machine or the time.

import { EventEmitter, once } from "node:events";
import { get } from "node:http";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { Transaction } from "ethers";
import { INTERNAL_ERROR, RpcError, call } from "./rpc.js";

const CHAIN_ID = 31337n;
const BLOB_TYPE = 3;

/** Every replica must start anvil with these same options. */
export const ANVIL_OPTIONS = [
  ["--no-mining", "--order", "fifo", "--timestamp", "0"],
  ["--chain-id", `${CHAIN_ID}`, "--hardfork", "prague", "--gas-limit", "300000000"],
].flat();

/** @typedef {{ index: number, timestamp_ms: number, transactions: string[] }} Commit */
/** @typedef {{ raw: string, hash: string, from: string, nonce: number }} Signed */

/** @param {unknown} raw @returns {Signed} */
export function decode(raw) {
  try {
    if (typeof raw !== "string") throw new Error("it is not hex");
    const { hash, from, nonce, chainId, type } = Transaction.from(raw);
    if (!hash || !from) throw new Error("it is not signed");
    if (chainId !== CHAIN_ID) throw new Error(`its chain id is ${chainId}, and this chain's is ${CHAIN_ID}`);
    if (type === BLOB_TYPE) throw new Error("this chain takes no blobs");
    return { raw, hash, from, nonce };
  } catch (error) {
    const { shortMessage, message } = /** @type {Error & { shortMessage?: string }} */ (error);
    throw new RpcError(`invalid transaction: ${shortMessage ?? message}`, -32602);
  }
}

export class Replica {
  /** The number of the last block mined. Commit I is block I+1. */
  height = 0;
  #events = new EventEmitter().setMaxListeners(0);

  /** @param {string} member @param {string} anvil */
  constructor(member, anvil) {
    this.member = member;
    this.anvil = anvil;
  }

  /** Mines the log. It ends only if anvil fails, or the member refuses to serve the log. @returns {Promise<never>} */
  async follow() {
    for (;;) {
      for await (const commit of this.#commits()) await this.#mine(commit);
      await sleep(200);
    }
  }

  /** @param {number} height @param {AbortSignal} signal @returns {Promise<void>} */
  async reach(height, signal) {
    while (this.height < height) await once(this.#events, "block", { signal });
  }

  /** @param {string} address @returns {Promise<number>} */
  async nonce(address) {
    return Number(await call(this.anvil, "eth_getTransactionCount", [address, "latest"]));
  }

  /** Yields commits until the connection ends. @returns {AsyncGenerator<Commit>} */
  async *#commits() {
    const request = get(`${this.member}/v1/commits?from=${this.height}&follow=true&finality=certified`);
    const [response] = await once(request, "response").catch(() => []);
    request.on("error", () => {});
    if (response && ![200, 429, 503].includes(response.statusCode)) {
      throw new Error(`${this.member} answers ${response.statusCode} for commit ${this.height}`);
    }
    try {
      if (response?.statusCode !== 200) return;
      for await (const line of createInterface({ input: response })) yield JSON.parse(line);
    } catch {
      // The connection was lost, perhaps in the middle of a line.
    } finally {
      request.destroy();
    }
  }

  /** @param {Commit} commit @returns {Promise<void>} */
  async #mine({ index, timestamp_ms, transactions }) {
    if (index !== this.height) throw new Error(`${this.member} sent commit ${index} in place of ${this.height}`);
    /** @type {Map<string, number>} */
    const nonces = new Map();
    for (const hex of transactions) {
      try {
        const { raw, from, nonce } = decode(`0x${hex}`);
        // Anvil's pool would hold on to a future nonce, and let a higher fee replace what was ordered first.
        if (nonce !== (nonces.get(from) ?? (await this.nonce(from)))) continue;
        await call(this.anvil, "eth_sendRawTransaction", [raw]);
        nonces.set(from, nonce + 1);
      } catch (error) {
        // Every anvil refuses the same transactions. Skipping one for any other reason would fork the chain.
        if (!(error instanceof RpcError) || error.code === INTERNAL_ERROR) throw error;
      }
    }
    await call(this.anvil, "evm_mine", [Math.floor(timestamp_ms / 1000)]);
    await call(this.anvil, "anvil_dropAllTransactions");
    this.height += 1;
    this.#events.emit("block");
  }
}
