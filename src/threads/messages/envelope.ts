/**
 * A message between processes travels as bytes, because Node's own channel turns one that it cannot read into an
 * uncaught exception. The key tells it from what a job sends with `process.send`.
 */
import v8 from "node:v8";
import type { Unreadable } from "./messages.ts";
import { unreadable } from "./lost-calls.ts";

export type Envelope = { asyncio?: unknown } | null;

export function seal(message: unknown): NonNullable<Envelope> {
  return { asyncio: v8.serialize(message) };
}

export function unseal<Message>(envelope: Envelope): Message | Unreadable | undefined {
  if (!(envelope?.asyncio instanceof Uint8Array)) return undefined;
  try {
    return v8.deserialize(envelope.asyncio) as Message;
  } catch (error) {
    return unreadable(error);
  }
}

/** As `structuredClone`, but it refuses what cannot leave the process, such as shared memory. */
export function cloneAcrossProcesses(value: unknown): unknown {
  return v8.deserialize(v8.serialize(value));
}
