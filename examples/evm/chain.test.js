// The environment variable RORQUAL names the binary to test.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { Contract, ContractFactory, HDNodeWallet, JsonRpcProvider, Wallet, getBytes, parseEther } from "ethers";

const BASE_PORT = 9000 + (process.pid % 19) * 50;
const PHRASE = `${"test ".repeat(11)}junk`;
// Each call adds 1 to slot 0, and puts the block's time and randomness in slots 1 and 2.
const COUNTER = "0x6f" + "60015f54015f55" + "42600155" + "44600255" + "00" + "5f5260106010f3";

async function start(t, dir) {
  const options = ["--rorqual", process.env.RORQUAL, "--dir", dir, "--base-port", BASE_PORT, "--rpc-port", BASE_PORT + 40];
  const main = fileURLToPath(new URL("main.js", import.meta.url));
  const child = spawn(process.execPath, [main, ...options], { stdio: ["ignore", "pipe", "inherit"] });
  const exited = once(child, "exit");
  const providers = [0, 1, 2, 3].map(
    (nth) => new JsonRpcProvider(`http://127.0.0.1:${BASE_PORT + 40 + nth}`, undefined, { cacheTimeout: -1, pollingInterval: 50 }),
  );
  const stop = () => (providers.forEach((it) => it.destroy()), child.kill(), exited);
  t.after(stop);
  for await (const line of createInterface({ input: child.stdout })) {
    if (line.startsWith("Ready")) return { providers, stop };
  }
  assert.fail("it did not start");
}

/** Orders these transactions in one commit, bypassing the gateways. */
async function orderTogether(transactions) {
  const parts = transactions.map((it) => getBytes(it)).flatMap((it) => [new Uint8Array(new Uint32Array([it.length]).buffer).reverse(), it]);
  const url = `http://127.0.0.1:${BASE_PORT + 1}/v1/batches?wait=certified`;
  assert.equal((await fetch(url, { method: "POST", body: Buffer.concat(parts) })).status, 200);
}

async function commonHead(providers) {
  const { commits } = await (await fetch(`http://127.0.0.1:${BASE_PORT + 1}/v1/status`)).json();
  for (const provider of providers) while ((await provider.getBlockNumber()) < commits) await sleep(20);
  const blocks = await Promise.all(providers.map((it) => it.getBlock("latest")));
  assert.deepEqual(blocks.map((it) => [it.number, it.hash]), blocks.map(() => [commits, blocks[0].hash]));
  return blocks[0];
}

test("ethers uses four members, and four anvils end on one block", { timeout: 180_000 }, async (t) => {
  const folder = mkdtempSync(join(tmpdir(), "rorqual-evm-"));
  const { providers, stop } = await start(t, folder);
  const wallets = providers.map((it, nth) => HDNodeWallet.fromPhrase(PHRASE, "", `m/44'/60'/0'/0/${nth}`).connect(it));
  const [payee, abi] = [Wallet.createRandom().address, ["function add()"]];

  const counter = await (await new ContractFactory(abi, COUNTER, wallets[0]).deploy()).waitForDeployment();
  await commonHead(providers);
  const use = async (wallet) => {
    for (let round = 0; round < 5; round++) {
      await (await wallet.sendTransaction({ to: payee, value: parseEther("1") })).wait();
      await (await new Contract(counter.target, abi, wallet).add({ gasLimit: 100_000 })).wait();
    }
  };
  await Promise.all(wallets.map(use));

  const nonce = await wallets[1].getNonce();
  const base = { to: payee, chainId: 31337, gasLimit: 21_000, gasPrice: 10n ** 10n };
  const sign = (ahead, value, other) => wallets[1].signTransaction({ ...base, nonce: nonce + ahead, value, ...other });
  await orderTogether([
    "0xdeadbeef",
    await sign(1, 1000n),
    await sign(0, 1000n, { chainId: 1 }),
    await sign(0, parseEther("1000000")),
    await sign(0, 1n),
    await sign(0, 1000n, { gasPrice: 10n ** 12n }),
    await Wallet.createRandom().signTransaction({ ...base, value: 1000n }),
  ]);
  // The later nonce comes first, and through another member.
  const early = providers[2].broadcastTransaction(await sign(2, 4n));
  await sleep(200);
  await providers[3].broadcastTransaction(await sign(1, 2n));
  await early;
  // The later nonce comes first again, this time within one batch.
  const backwards = [await sign(4, 16n), await sign(3, 8n)];
  await Promise.all(backwards.map((it) => providers[0].broadcastTransaction(it)));
  await commonHead(providers);
  const deep = `{"id":${"[".repeat(20_000)}${"]".repeat(20_000)},"method":"eth_chainId"}`;
  const answer = await fetch(`http://127.0.0.1:${BASE_PORT + 40}`, { method: "POST", body: deep });
  assert.deepEqual(await answer.json(), { jsonrpc: "2.0", id: null, result: "0x7a69" });
  await assert.rejects(providers[3].broadcastTransaction(await sign(0, 1000n)), { code: "NONCE_EXPIRED" });
  await assert.rejects(providers[3].broadcastTransaction(await sign(5, parseEther("1000000"))), /skipped/);
  await assert.rejects(providers[0].send("anvil_setBalance", [payee, "0x1"]), /only reads/);

  const head = await commonHead(providers);
  for (const provider of providers) {
    assert.equal(await provider.getBalance(payee), parseEther("20") + 31n);
    assert.equal(BigInt(await provider.getStorage(counter.target, 0)), 20n);
  }

  await stop();
  await sleep(1500);
  const again = await start(t, folder);
  assert.equal((await commonHead(again.providers)).hash, head.hash);
  await again.stop();
  rmSync(folder, { recursive: true, maxRetries: 10 });
});
