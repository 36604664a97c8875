import { sleep } from "asyncio-ts";

export const failAfter = (delay, message) => async () => {
  await sleep(delay);
  throw new Error(message);
};
