/**
 * How a message that cannot be read comes to fail its own call alone.
 *
 * Reading a deeply nested value takes more stack than writing it, and the failure does not say which call it was for.
 * So the caller lists the calls that it still waits for, and the host answers with those that it is not running.
 * Messages keep their order, so any of them that has no outcome when the answer arrives is the one that was lost.
 * This costs nothing until a message is unreadable.
 */
import workerThreads, { type MessagePort } from "node:worker_threads";
import type { UnknownCalls, Outcome, PendingCalls, Unreadable } from "./messages.ts";
import { packThrown } from "./thrown.ts";
import type { TaskHost } from "../workers/task-host.ts";

export function unreadable(error: unknown): Unreadable {
  return { kind: "unreadable", reason: String((error as Error | undefined)?.message) };
}

/** Takes a message that is waiting, if one is. */
export function takeMessage(port: MessagePort): { message: unknown } | undefined {
  try {
    return workerThreads.receiveMessageOnPort(port);
  } catch (error) {
    return { message: unreadable(error) };
  }
}

export function findUnknownCalls(tasks: TaskHost, { ids, reason }: PendingCalls): UnknownCalls {
  return { kind: "unknownCalls", ids: ids.filter((id) => !tasks.has(id)), reason };
}

export function unreadableValue(what: string, reason: string): TypeError {
  return new TypeError(`${what} could not be cloned (${reason}): if it is deeply nested, send it in a flatter form`);
}

export function lostOutcome(id: number, reason: string): Outcome {
  return { kind: "threw", id, error: packThrown(unreadableValue("the result or an argument", reason)) };
}
