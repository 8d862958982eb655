/** Gives numbers from 0 up to 1, the same for the same seed. @param {number} seed */
export function seeded(seed) {
  return () => (seed = (seed * 48_271) % 2_147_483_647) / 2_147_483_647;
}
