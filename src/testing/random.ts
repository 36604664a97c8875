/** Numbers from 0 up to 1 that a seed fixes: a counter, scrambled by multiplying and shifting. */
function seededRandom(seed: number): () => number {
  const scramble = (value: number): number => {
    value = Math.imul(value ^ (value >>> 16), 0x21f0aaad);
    value = Math.imul(value ^ (value >>> 15), 0x735a2d97);
    return (value ^ (value >>> 15)) >>> 0;
  };
  let counter = scramble(seed ^ scramble(seed / 2 ** 32));
  return () => scramble((counter = (counter + 0x9e3779b9) | 0)) / 2 ** 32;
}

type Purpose = "order" | "network" | "program" | "switches" | "math" | "jitter" | "bridge";

/** A stream for each purpose, so that one more draw by the program does not change the schedule. */
export function randomStreams(seed: number): Record<Purpose, () => number> {
  const seeds = seededRandom(seed);
  const next = (): (() => number) => seededRandom(seeds() * 2 ** 32);
  return {
    order: next(),
    network: next(),
    program: next(),
    switches: next(),
    math: next(),
    jitter: next(),
    bridge: next(),
  };
}
