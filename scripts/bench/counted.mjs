// The built Worker, with a count of what Cloudflare bills its Pool for. `GET /counts` gives it.
// @ts-expect-error: counted.capnp puts the build here.
import Worker, { Pool as Built } from "./index.js";

const counts = { calls: 0, rows: 0 };

/** @param {any} object @param {string} method @param {(result: any) => number} rowsOf */
function countRows(object, method, rowsOf) {
  const original = object[method].bind(object);
  object[method] = (/** @type {unknown[]} */ ...args) => {
    const result = original(...args);
    counts.rows += rowsOf(result);
    return result;
  };
}

export class Pool {
  /** @param {any} state @param {object} env */
  constructor(state, env) {
    const { storage } = state;
    countRows(storage.sql, "exec", (cursor) => cursor.rowsWritten);
    countRows(storage.kv, "put", () => 1);
    countRows(storage, "put", () => 1);
    countRows(storage, "setAlarm", () => 1);
    this.built = new Built(state, env);
  }

  /** @param {Request} request */
  fetch(request) {
    counts.calls++;
    return this.built.fetch(request);
  }

  alarm() {
    counts.calls++;
    return this.built.alarm();
  }
}

export default {
  /** @param {Request} request @param {object} env @param {object} context */
  fetch: (request, env, context) =>
    request.url.endsWith("/counts") ? Response.json(counts) : new Worker(context, env).fetch(request),
};
