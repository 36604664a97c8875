import { sleep } from "asyncio-ts";

/** The messages of the warnings that the process emits while `body` runs. */
export async function warningsOf(body) {
  const messages = [];
  const listener = ({ message }) => messages.push(message);
  process.on("warning", listener);
  try {
    await body();
    await sleep(0.001);
  } finally {
    process.off("warning", listener);
  }
  return messages;
}
