/**
 * Cancelling a task reaches the waits of its foreign callbacks too, such as async HTTP handlers. Nobody awaits those,
 * so each would end in an unhandled rejection and crash the process in the middle of a clean shutdown.
 *
 * From the first cancellation of an async wait until its loop closes, a listener absorbs exactly those rejections,
 * and hands every other back to Node.
 */
import type { BaseLoop } from "./base-loop.ts";
import { afterMicrotasks } from "./clock.ts";
import { CancelledError } from "./errors.ts";

const { setImmediate } = process.getBuiltinModule("node:timers");

/** Adds a private field to an object that it did not create, which is several times cheaper than a WeakSet. */
class Adopter {
  constructor(target: object) {
    return target;
  }
}

class Floating extends Adopter {
  #floating = false;

  static set(error: object, floating: boolean): void {
    if (#floating in error) error.#floating = floating;
    else if (floating) new Floating(error).#floating = true;
  }

  static is(error: unknown): boolean {
    return error instanceof CancelledError && #floating in error && error.#floating;
  }
}

const guardedLoops = new Set<BaseLoop>();

/** `error` is about to be thrown at a wait that was cancelled. */
export function ignoreIfUnhandled(error: unknown, loop: BaseLoop): void {
  if (!(error instanceof CancelledError)) return;
  Floating.set(error, true);
  if (guardedLoops.has(loop)) return;
  guardedLoops.add(loop);
  updateListener();
  loop.onClose(() => {
    setImmediate(() => {
      guardedLoops.delete(loop);
      updateListener();
    });
  });
}

/** `error` has ended a task. Whoever awaits that task and ignores it has an unhandled rejection of their own. */
export function cancellationLanded(error: CancelledError): void {
  Floating.set(error, false);
}

function updateListener(): void {
  process.off("unhandledRejection", onUnhandledRejection);
  if (guardedLoops.size > 0) process.on("unhandledRejection", onUnhandledRejection);
}

function onUnhandledRejection(reason: unknown): void {
  if (Floating.is(reason) || process.listenerCount("unhandledRejection") > 1) return;
  // Rejecting again with no listener lets Node apply its own --unhandled-rejections policy.
  afterMicrotasks(() => {
    process.off("unhandledRejection", onUnhandledRejection);
    void Promise.reject(reason);
    setImmediate(updateListener);
  });
}
