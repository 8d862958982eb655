// The built Worker as Cloudflare runs it: isolates and one Pool, each in a process of its own, over a network that
// fails.
import assert from "node:assert/strict";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { WORKER_BUILD } from "../../scripts/lib/build.mjs";
import { startWorkerd } from "../../scripts/lib/serve.mjs";
import { kvStore, poolLink } from "../platform/network.mjs";
import { Gateway, ask, gatewayWith, stop, until } from "./gateway.mjs";

class Platform extends Gateway {
  isolates = [];

  constructor({ isolates = 2, waitUntilMs = 30_000, workerBuild = WORKER_BUILD, poolBuild = WORKER_BUILD }) {
    super();
    Object.assign(this, { count: isolates, waitUntilMs, workerBuild, poolBuild });
  }

  async #run(name, build, flags) {
    const env = { ...this.secrets, WAIT_UNTIL_MS: String(this.waitUntilMs) };
    const config = join(import.meta.dirname, "..", "platform", `${name}.capnp`);
    const all = [`--import-path=${build}`, `--external-addr=kv=${this.kv.address}`, ...flags];
    const { child, url } = startWorkerd({
      host: "127.0.0.1",
      port: 0,
      data: this.data,
      env,
      output: "pipe",
      config,
      flags: all,
    });
    // Whole lines, since several processes share the log.
    for (const input of [child.stdout, child.stderr])
      createInterface({ input }).on("line", (line) => (this.log += `${line}\n`));
    return { child, url: await url.catch((error) => assert.fail(`${error.message}\n${this.log}`)) };
  }

  async start() {
    [this.kv, this.link] = [await kvStore(), await poolLink(() => this.pool.url)];
    await Promise.all([
      this.restartPool(),
      ...Array.from({ length: this.count }, (_, index) => this.restartIsolate(index)),
    ]);
  }

  /** With `kill -9`. */
  async restartPool(build = this.poolBuild) {
    await stop(this.pool);
    this.poolBuild = build;
    this.pool = await this.#run("pool", build, [`--directory-path=pool-disk=${this.data}`]);
  }

  async restartIsolate(index, build = this.workerBuild) {
    await stop(this.isolates[index]);
    this.isolates[index] = await this.#run("isolate", build, [`--external-addr=pool=${this.link.address}`]);
    this.url = this.isolates[0]?.url;
  }

  async kill() {
    await Promise.all([this.pool, ...this.isolates].map(stop));
    this.link.close();
    this.kv.close();
  }

  /** Everything else goes to the first isolate. */
  callAt(index, body = ask(), { key = this.key, headers, signal } = {}) {
    const options = { method: "POST", headers: { "x-api-key": key, ...headers }, signal };
    return fetch(`${this.isolates[index].url}/v1/messages`, {
      ...options,
      body: typeof body === "string" ? body : JSON.stringify(body),
    });
  }

  /** Waits until the Pool holds nothing for any request, and gives the usage. */
  async settled(ms) {
    await until(async () => (await this.metric("proxy_requests_in_flight")) === 0, "every hold to be freed", ms);
    return (await this.usage()).total;
  }

  billed(requests) {
    return until(async () => (await this.settled()).requests === requests, `${requests} bills`);
  }
}

export const platformWith = (t, accounts, options = {}) => gatewayWith(t, accounts, new Platform(options));
