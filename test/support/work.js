import { sleep } from "asyncio-ts";

export const failAfter = (delay, message) => async () => {
  await sleep(delay);
  throw new Error(message);
};

/** Stops the whole thread, in real time. */
export const block = (milliseconds) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);
