/** Warns when a cancellation does not do what was meant: once for each kind of problem, even outside debug mode. */
import { setTimeout } from "../../base/real-timers.ts";
import { realTime } from "../../scheduler/clock.ts";
import { outsideScopes } from "../current.ts";
import { formatSeconds } from "../../base/duration.ts";
import type { Scope } from "../scope.ts";
import { unwarned, warnOnce } from "../../base/warnings.ts";
import type { Cancellation } from "./cancellation.ts";
import { engineTraces } from "./main-line.ts";

const OVERRUN_SECONDS = 1;
/** Nothing announces that code has stopped on a foreign promise, so a pending cancellation is checked this often. */
const CHECK_INTERVAL_MS = 100;

/** Each cancellation whose scope is still going, with the real time at which that was first seen. */
const watched = new Map<Cancellation, number>();
let armed = false;

export function watch(cancellation: Cancellation): void {
  if (!watched.has(cancellation)) watched.set(cancellation, realTime());
  arm();
}

export function unwatch(cancellation: Cancellation): void {
  if (watched.size > 0) watched.delete(cancellation);
}

function arm(): void {
  if (armed) return;
  armed = true;
  outsideScopes(() => setTimeout(check, CHECK_INTERVAL_MS).unref());
}

function check(): void {
  armed = false;
  const now = realTime();
  for (const [cancellation, since] of watched) {
    const { scope } = cancellation;
    if (!cancellation.inForce || scope.loop.closed) {
      watched.delete(cancellation);
    } else if (now - since < OVERRUN_SECONDS) {
      continue;
    } else if (cancellation.pending) {
      if (isStuck(cancellation) && scope.loop.debugger === undefined) warnOverrun(scope);
      // With no main line it stays pending for as long as its scope is open, which may be for good.
      if (!scope.hasMainLine) watched.delete(cancellation);
    } else {
      watched.delete(cancellation);
      if (!cancellation.unsettled) watchErrors(cancellation);
    }
  }
  if (watched.size > 0) arm();
}

/** Whether it is still pending because the scope's code is waiting for a foreign promise. */
export function isStuck({ scope, pending, waitsReached }: Cancellation): boolean {
  // It may only be waiting behind thousands of others.
  if (scope.loop.scheduler.interrupted) return false;
  const expected = scope.hasMainLine || (waitsReached === 0 && scope.abortReason === undefined && !scope.task?.done());
  return pending && expected && scope.idle && !scope.watchers().busy && scope.loop.facade.isRunning();
}

interface Errors {
  readonly cancellation: WeakRef<Cancellation>;
  left: number;
}

/** A `finally` holds on to its error. So if they are all collected while the scope goes on, they were swallowed. */
const collected = new FinalizationRegistry<Errors>((errors) => {
  const cancellation = errors.cancellation.deref();
  // With several requests, cleanup may drop a later error for an earlier one.
  if (--errors.left === 0 && cancellation?.inForce === true && cancellation.scope.cancelling() === 1) {
    warnSwallowed(cancellation.scope);
  }
});

function watchErrors(cancellation: Cancellation): void {
  const errors = cancellation.releaseErrors();
  const count = { cancellation: new WeakRef(cancellation), left: errors.length };
  if (unwarned("ASYNCIO_SWALLOWED")) for (const error of errors) collected.register(error, count);
}

function warnOverrun(scope: Scope): void {
  warnOnce(
    "ASYNCIO_OVERRUN",
    `${scope.label()} was cancelled a second ago, but is still on a foreign promise: import asyncio-ts/auto, or wrap that call in ` +
      "cancellable((signal) => ...), or in uncancellable() if it is cleanup",
  );
}

export function warnSwallowed(scope: Scope): void {
  if (scope.loop.debugger !== undefined) return scope.loop.debugger.cancellationSwallowed(scope);
  warnOnce(
    "ASYNCIO_SWALLOWED",
    `${scope.label()} was cancelled, but a catch, Promise.race or Promise.all swallowed it: rethrow if ` +
      "isCancellation(error), use race() or taskGroup(), or call currentTask().uncancel() to refuse on purpose",
  );
}

export function warnRepeated(scope: Scope, seconds: number): void {
  warnOnce(
    "ASYNCIO_REPEATED",
    `${scope.label()} was still running ${formatSeconds(seconds)} after a cancellation that may not have reached it, ` +
      "so it is cancelled again: wrap the foreign call in cancellable(), or long cleanup in uncancellable()",
  );
}

export function warnIfInexact(scope: Scope): void {
  if (!scope.hasMainLine || engineTraces()) return;
  warnOnce(
    "ASYNCIO_INEXACT",
    `this engine has no async stack traces, so ${scope.label()} is treated as cancelled even if it has caught the ` +
      "cancellation: put cleanup in uncancellable(), and call currentTask().uncancel() to go on",
  );
}

export function warnStray(scope: Pick<Scope, "label">): void {
  warnOnce(
    "ASYNCIO_STRAY",
    `the cancellation of ${scope.label()} ended other code, through a promise that they shared: start work that ` +
      "callers share inside detached()",
  );
}

/** Nothing is lost with a result of `undefined`. */
export function warnIfDropped(result: unknown, whose: string): void {
  if (result === undefined) return;
  warnOnce(
    "ASYNCIO_DROPPED_RESULT",
    `${whose} was cancelled, and a result that came later was dropped. If that must be released, as a connection ` +
      "must, wait for it with cancellable(call, { discard: (result) => ... })",
  );
}
