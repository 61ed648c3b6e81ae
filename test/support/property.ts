/** Parameters for `fc.assert`: seeded and quick, unless the environment asks for another seed or more runs. */
export function propertyRuns(runs = 200) {
  const { SIDBRIDGE_PROPERTY_RUNS, SIDBRIDGE_PROPERTY_SEED } = process.env;
  return { numRuns: Number(SIDBRIDGE_PROPERTY_RUNS ?? runs), seed: Number(SIDBRIDGE_PROPERTY_SEED ?? 1) };
}
