// What the Rust crate does not offer of a Durable Object's storage.

/**
 * @typedef {{kv: {get(key: string): string | undefined, put(key: string, text: string): void}, put(key: string, text:
 *   string, options: object): Promise<void>}} Storage
 */

/** @param {Storage} storage @param {string} key */
export const getText = (storage, key) => storage.kv.get(key);

/** @param {Storage} storage @param {string} key @param {string} text */
export const putText = (storage, key, text) => storage.kv.put(key, text);

/** @param {Storage} storage @param {string} key @param {string} text */
export const putTextUnconfirmed = async (storage, key, text) => storage.put(key, text, { allowUnconfirmed: true });
