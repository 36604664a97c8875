import { subscribe, unsubscribe } from "node:diagnostics_channel";

/** Runs `body`, and gives what was published meanwhile on the channel `asyncio-ts:<name>`. */
export async function published(name, body) {
  const messages = [];
  const listener = (message) => messages.push(message);
  subscribe(`asyncio-ts:${name}`, listener);
  try {
    await body(messages);
  } finally {
    unsubscribe(`asyncio-ts:${name}`, listener);
  }
  return messages;
}
