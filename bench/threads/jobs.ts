import type { StreamReader, StreamWriter } from "asyncio-ts";

export function increment(value: number): number {
  return value + 1;
}

/** On the machine that docs/performance.md describes. */
export const ROUNDS_IN_A_MILLISECOND = 120_000;

/** A fixed amount of arithmetic. */
export function compute(rounds: number): number {
  let state = 1;
  for (let i = 0; i < rounds; i++) state = Math.imul(state ^ (state >>> 15), 0x2c1b3c6d) + i;
  return state;
}

/** Keeping the result stops V8 from leaving the work out. */
const computed = new Int32Array(1);

/** Works for one millisecond before each reply. */
export async function computeAndEcho(reader: StreamReader, writer: StreamWriter): Promise<void> {
  for (let data; (data = await reader.read(65_536)).length > 0;) {
    computed[0] = compute(ROUNDS_IN_A_MILLISECOND);
    writer.write(data);
    await writer.drain();
  }
  writer.close();
}
