// Starts four members, and beside each an anvil and a JSON-RPC address.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { createRequire } from "node:module";
import { createInterface } from "node:readline";
import { parseArgs } from "node:util";
import { gateway } from "./gateway.js";
import { ANVIL_OPTIONS, Replica } from "./replica.js";

const ANVIL = createRequire(import.meta.url).resolve("@foundry-rs/anvil-linux-amd64/bin/anvil");

/** @type {import("node:child_process").ChildProcess[]} */
const children = [];
process.on("exit", () => children.forEach((child) => child.kill()));
for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => process.exit(0));

/** @param {unknown} error @returns {never} */
function fail(error) {
  console.error(`error: ${error instanceof Error ? error.message : error}`);
  process.exit(1);
}

/**
 * Starts a program, and returns its output up to the first line that `ready` matches.
 * @param {string} program @param {string[]} args @param {RegExp} ready @returns {Promise<string>}
 */
function start(program, args, ready) {
  // The child gets a process group of its own, so that Ctrl-C reaches this process alone.
  const child = spawn(program, args, { stdio: ["ignore", "pipe", "inherit"], detached: true });
  children.push(child.on("error", fail).on("exit", () => fail(`${program} has stopped`)));
  return new Promise((resolve) => {
    let said = "";
    const lines = createInterface({ input: child.stdout }).on("line", (line) => {
      said += `${line}\n`;
      if (!ready.test(line)) return;
      lines.removeAllListeners("line");
      resolve(said);
    });
  });
}

/** @param {string} member @param {number} rpcPort @returns {Promise<string>} */
async function serve(member, rpcPort) {
  const local = ["--host", "127.0.0.1", "--port", "0", "--no-cors", "--no-request-size-limit", "--prune-history", "256"];
  const said = await start(ANVIL, [...ANVIL_OPTIONS, ...local], /^Listening on /);
  const replica = new Replica(member, `http://${said.trim().split(" ").pop()}`);
  replica.follow().catch(fail);
  // Replay the log before serving, or a wallet would see old nonces.
  const status = /** @type {{ certified_commits: number }} */ (await (await fetch(`${replica.member}/v1/status`)).json());
  await replica.reach(status.certified_commits, new AbortController().signal);
  await once(gateway(replica).listen(rpcPort, "127.0.0.1"), "listening");
  return `  http://127.0.0.1:${rpcPort}  through the member at ${replica.member}`;
}

/** @returns {Promise<void>} */
async function main() {
  const { values } = parseArgs({
    options: {
      rorqual: { type: "string", default: "rorqual" },
      dir: { type: "string", default: "evm-chain" },
      "base-port": { type: "string" },
      "rpc-port": { type: "string", default: "8545" },
    },
  });
  const rpcPort = Number(values["rpc-port"]);
  if (!Number.isInteger(rpcPort) || rpcPort < 1) throw new Error("--rpc-port is not a port");
  const ports = values["base-port"] ? [`--base-port=${values["base-port"]}`] : [];
  const said = await start(`${values.rorqual}`, ["localnet", `--dir=${values.dir}`, ...ports], /^Ready/);
  const members = [...said.matchAll(/^ {2}member \d+ +(\S+)/gm)];
  const lines = await Promise.all(members.map(([, member], nth) => serve(member, rpcPort + nth)));
  console.log(`Ethereum JSON-RPC, with chain id 31337:\n${lines.join("\n")}`);
  console.log("Anvil's ten accounts are funded, and everyone knows their keys.");
  console.log("The members' enclaves are software. A software enclave does not protect against a malicious operator.");
  console.log("Ready. Ctrl-C stops them all.");
}

main().catch(fail);
