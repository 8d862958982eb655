// The runtime's streams and fetch, in steps as large as possible: each crossing between Wasm and JavaScript costs
// more than the work that it asks for. Nothing is decided here. A promise rejects with "silent" when its time
// runs out, with "large" at a limit, and with anything else when the connection breaks.

/**
 * @typedef {ReadableStreamBYOBReader & {readAtLeast(least: number, into: Uint8Array): Promise<ReadableStreamReadResult<Uint8Array>>}} ByteReader
 * @typedef {{TIDEGATE_LOCATION_HINT?: string, POOL: {idFromName(name: string): object, get(id: object, options: {locationHint?: string}): {fetch: typeof fetch}}}} Env
 */

/** How long a tapped stream's copy is left to gather. */
const TAP_EVERY_MS = 1000;
const SMALL_REPLY_BYTES = 64 << 10;

// Rust's executor calls this at every wake-up, and the runtime's own is slow. A panic must still be reported,
// since that is what rebuilds the Wasm instance.
globalThis.queueMicrotask = (task) => void Promise.resolve().then(task).catch(reportError);

/** @template T @param {number} ms @param {Promise<T>} work @returns {Promise<T>} */
function within(ms, work) {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(reject, ms, "silent");
    work.then(
      (value) => resolve((clearTimeout(timer), value)),
      (error) => reject((clearTimeout(timer), error)),
    );
  });
}

/** Headers cross as one text, a `name:value` on each line. @param {Headers} headers */
function toLines(headers) {
  let lines = "";
  headers.forEach((value, name) => (lines += `\n${name}:${value}`));
  return lines;
}

/** The runtime reads an object much faster than a list of pairs. @param {string} lines */
function fromLines(lines) {
  /** @type {Record<string, string>} */
  const headers = {};
  for (const line of lines ? lines.split("\n") : []) headers[line.slice(0, line.indexOf(":"))] = line.slice(line.indexOf(":") + 1);
  return headers;
}

/** @param {Request} request */
export const describe = (request) => `${request.method} ${request.url}${toLines(request.headers)}`;

/** @param {number} status @param {string} headers @param {BodyInit | undefined} body */
export const respond = (status, headers, body) => new Response(body, { status, headers: fromLines(headers) });

export class Timer {
  /** @type {Promise<void>} */
  done;
  /** Settles `done` too: Rust frees what waits on a promise only then. */
  stop = () => {};

  /** @param {number} ms */
  constructor(ms) {
    this.done = new Promise((resolve) => {
      const timer = setTimeout(resolve, ms);
      this.stop = () => resolve(clearTimeout(timer));
    });
  }
}

/** @type {object | undefined} */
let poolId;

/** @param {Env} env @param {string} body */
export async function callPool(env, body) {
  const pool = env.POOL.get((poolId ??= env.POOL.idFromName("pool")), { locationHint: env.TIDEGATE_LOCATION_HINT });
  return (await pool.fetch("https://pool/", { method: "POST", body })).text();
}

/** For a body that is known to be small: the runtime reads it with no stream in between. @param {Body} message @param {number} ms */
export async function readSmall(message, ms) {
  return new Uint8Array(await within(ms, message.arrayBuffer()));
}

export class Reader {
  ended = false;
  #stream;
  /** @type {ByteReader | undefined} */
  #reader;
  /** A read that outlived its time limit. It still owns the next bytes. @type {Promise<ReadableStreamReadResult<Uint8Array>> | undefined} */
  #pending;

  /** @param {ReadableStream | null | undefined} stream */
  constructor(stream) {
    this.#stream = stream;
  }

  /** From `least` to `most` bytes, fewer at the end, and then nothing. @param {number} least @param {number} most @param {number} ms */
  async read(least, most, ms) {
    if (this.#stream && !this.ended) {
      this.#reader ??= /** @type {ByteReader} */ (this.#stream.getReader({ mode: "byob" }));
      const { value } = await within(ms, (this.#pending ??= this.#reader.readAtLeast(least, new Uint8Array(most))));
      this.#pending = undefined;
      if (value?.length) return value;
    }
    this.ended = true;
  }

  /** @param {number} limit @param {number} ms */
  async collect(limit, ms) {
    const chunks = [];
    let size = 0;
    for (let chunk; (chunk = await this.read(1, 4096 + Math.min(size, 1 << 16), ms)); chunks.push(chunk.slice())) {
      // A chunk is copied, since it would keep its whole buffer alive.
      if ((size += chunk.length) > limit) throw "large";
    }
    return chunks.length === 1 ? chunks[0] : new Uint8Array(await new Blob(/** @type {BlobPart[]} */ (chunks)).arrayBuffer());
  }

  /**
   * The stream again from its start. Whoever reads it learns of a cut. Rust does not wait for the copying: if nobody
   * reads, that would never be freed.
   * @param {Uint8Array} head What was read. @param {number} ms
   */
  rewound(head, ms) {
    const whole = new Writer();
    whole.write(head, ms).then(() => whole.pipe(this.release(), false)).catch(() => whole.cut());
    return whole.readable;
  }

  /** Gives up the stream, with what is unread. */
  release() {
    this.#reader?.releaseLock();
    return /** @type {ReadableStream} */ (this.#stream);
  }
}

export class Writer {
  readable;
  #writable;
  /** @type {WritableStreamDefaultWriter | undefined} */
  #writer;

  /** @param {number} [length] Sent as Content-Length, if it is known. */
  constructor(length) {
    const { FixedLengthStream, IdentityTransformStream } = /** @type {Record<string, new (length?: number) => TransformStream>} */ (/** @type {unknown} */ (globalThis));
    ({ readable: this.readable, writable: this.#writable } = length === undefined ? new IdentityTransformStream() : new FixedLengthStream(length));
  }

  /** @param {Uint8Array} bytes @param {number} ms */
  async write(bytes, ms) {
    return within(ms, (this.#writer ??= this.#writable.getWriter()).write(bytes));
  }

  /** @param {number} ms */
  async close(ms) {
    return within(ms, (this.#writer ??= this.#writable.getWriter()).close());
  }

  /** Ends the stream as a broken transfer. */
  cut() {
    (this.#writer ?? this.#writable).abort(new Error("cut short")).catch(() => {});
  }

  /** The runtime copies the bytes itself. @param {ReadableStream} source @param {boolean} staysOpen */
  async pipe(source, staysOpen) {
    this.#writer?.releaseLock();
    this.#writer = undefined;
    return source.pipeTo(this.#writable, { preventClose: staysOpen, preventAbort: staysOpen });
  }
}

/** One upstream call. */
export class Fetch {
  /** The whole reply, if it was small JSON and so came with the headers. @type {Uint8Array | undefined} */
  small;
  /** @type {Response | undefined} */
  #reply;
  /** @type {Reader | undefined} */
  #reader;
  #controller = new AbortController();
  #client;
  /** @type {() => unknown} */
  #onLeaving;
  /** While a stream is tapped: settles when the client has had all that it will get. @type {Promise<unknown>} */
  #piped = Promise.resolve();
  /** @type {Promise<unknown>} */
  #stopped = Promise.resolve();

  /** @param {AbortSignal | undefined} client Cancels the call when it fires. @param {number} lingerMs But only this much later. */
  constructor(client, lingerMs) {
    this.#client = client;
    const abort = () => this.#controller.abort();
    this.#onLeaving = lingerMs ? () => setTimeout(abort, lingerMs) : abort;
    if (client?.aborted) this.#onLeaving();
    client?.addEventListener("abort", () => this.#onLeaving());
  }

  /**
   * Gives the status and the headers. A followed redirect would take x-api-key along.
   * @param {string} method @param {string} url @param {string} headers @param {BodyInit | undefined} body @param {number} ms
   * @param {boolean} collects False if the reply has to stay a stream.
   */
  async send(method, url, headers, body, ms, collects) {
    // A timer is costly, so one covers the headers and a small body.
    return within(ms, fetch(url, { method, headers: fromLines(headers), body, redirect: "manual", signal: this.#controller.signal }).then(async (reply) => {
      this.#reply = reply;
      const lines = toLines(reply.headers);
      const isSmall = Number(lines.match(/\ncontent-length:(\d+)/)?.[1]) <= SMALL_REPLY_BYTES && !lines.includes("\ncontent-encoding:");
      if (collects && isSmall && lines.includes("\ncontent-type:application/json")) this.small = new Uint8Array(await reply.arrayBuffer());
      return reply.status + lines;
    }));
  }

  get reader() {
    return (this.#reader ??= new Reader(this.#reply?.body));
  }

  /** From here on the runtime pipes the reply to `client` itself, and `reader` gets a copy. @param {Writer} client */
  tap(client) {
    const [toClient, copy] = this.reader.release().tee();
    this.#reader = new Reader(copy);
    this.#piped = client.pipe(toClient, true).catch(() => {});
    // Cancelling at once would lose what the copy holds, and that may be the last token count.
    this.#stopped = new Promise((resolve) => {
      this.#onLeaving = () => resolve(undefined);
      this.#piped.then(resolve);
      if (this.#client?.aborted) this.#onLeaving();
    });
  }

  /** Lets the copy gather. True once the piping has stopped, or the client has left. */
  gather() {
    return within(TAP_EVERY_MS, this.#stopped).then(() => true, () => false);
  }

  /** @param {number} ms */
  piped(ms) {
    return within(ms, this.#piped);
  }

  cancel() {
    if (!this.small && !this.#reader?.ended) this.#controller.abort();
  }
}
