// What the executor asks of the runtime.

/**
 * A trap in Wasm is reported as an error, which worker-build's entry point listens for.
 * @param {Promise<unknown>} promise
 * @param {(high: number, low: number, isFulfilled: boolean, value: unknown) => void} onSettled
 * @param {number} high @param {number} low The halves of its id.
 */
export function watch(promise, onSettled, high, low) {
  promise
    .then(
      (value) => onSettled(high, low, true, value),
      (reason) => onSettled(high, low, false, reason),
    )
    .catch(reportError);
}
