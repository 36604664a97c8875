/**
 * Cancelling a task reaches the waits of its listeners and handlers too. Nobody awaits those, so each would end in an
 * unhandled rejection, and crash the process in the middle of a clean shutdown. A stream that fails with a cancellation
 * and has no `error` listener would do the same, by an uncaught exception.
 *
 * A listener could not keep those from the program's other listeners, and would change what Node does with real
 * rejections. So from the first cancellation on, `process.emit` is wrapped. It answers "handled" for the library's own
 * cancellations, and passes on everything else untouched.
 */
import { otherRuntime } from "../../base/package-location.ts";
import { nodeGlobal } from "../../base/realm.ts";
import { nextTick } from "../../base/real-timers.ts";
import { inheritedScope } from "../current.ts";
import { Deque } from "../../base/deque.ts";
import type { CancelledError } from "../../base/errors.ts";
import { cancellationBehind, wasAbortedWithoutReason } from "./guesses.ts";
import { cancelsScope, hasRecipient, otherScopeOf, withdrawProof } from "./provenance.ts";
import { findCancellation, isAbortReason } from "./shapes.ts";
import { warnStray } from "./watchdog.ts";

type Filter = (event: unknown, subject: unknown, detail: unknown) => boolean;
type Emit = ((this: unknown, ...args: unknown[]) => unknown) & { [FILTERS]?: Set<Filter> };

/** Shared by every copy of the package, so that two do not take turns in wrapping each other. */
const FILTERS: unique symbol = Symbol.for("asyncio-ts.emitFilters");

/** Marks an abort with no reason that a copy of the package has recognised. In strict mode, each waits for that. */
const CLAIMED = Symbol.for("asyncio-ts.claimed");

/** Under Jest the global `process` is a copy, on which Node emits nothing. */
const emitter = nodeGlobal.process as unknown as { emit: Emit };
const absorbed = new WeakSet<object>();
let wrapper: Emit | undefined;

/** Node announces a rejection in the async context of its promise. */
function oursBehind(reason: unknown): CancelledError | undefined {
  const cancelled = cancellationBehind(reason, inheritedScope()?.nearestOpen());
  return cancelled !== undefined && hasRecipient(cancelled) ? cancelled : undefined;
}

let knownMode: string | undefined;

/** Node's `--unhandled-rejections` mode, which is fixed when it starts. */
function mode(): string {
  if (knownMode !== undefined) return knownMode;
  const flags = [process.env.NODE_OPTIONS, ...process.execArgv].join(" ");
  return (knownMode = [...flags.matchAll(/--unhandled[-_]rejections[= ]"?([\w-]+)/g)].at(-1)?.[1] ?? "throw");
}

/** In `warn` mode two warnings follow each rejection, in order, even if it was handled. This says which are ours. */
const warningsToDrop = new Deque<boolean>();

/** Errors that strict mode raised, until the `unhandledRejection` that it emits straight afterwards. */
const raised = new Set<unknown>();
const rethrown = new WeakSet<object>();

/** A module whose top-level await fails is raised in the same way, but with no such event. That must not vanish. */
function absorbRaised(error: unknown): void {
  raised.add(error);
  nextTick(() => {
    if (!raised.delete(error) || CLAIMED in (error as object)) return;
    rethrown.add(error as object);
    throw error;
  });
}

function isBareAbort(error: unknown): boolean {
  return findCancellation(error) === "aborted";
}

function noteUnhandled(cancelled: CancelledError): void {
  withdrawProof(cancelled);
  inheritedScope()?.task?.scope.cancellationWentUnhandled(cancelled);
  // A signal's listeners reject in the async context of whoever cancelled, which says nothing.
  const other = isAbortReason(cancelled) ? undefined : otherScopeOf(cancelled, inheritedScope());
  if (other !== undefined) warnStray(other);
}

function absorbsRejection(reason: unknown, promise: unknown): boolean {
  const cancelled = oursBehind(reason);
  const ours = cancelled !== undefined || (wasAbortedWithoutReason(promise) && isBareAbort(reason));
  if (mode() === "warn") for (let count = 0; count < 2; count++) warningsToDrop.push(ours);
  if (!ours) return inheritedScope()?.loop.observer?.takesRejection(reason) === true;
  if (typeof promise === "object" && promise !== null) absorbed.add(promise);
  raised.delete(reason);
  if (cancelled === undefined) Reflect.defineProperty(reason as object, CLAIMED, { value: true });
  if (cancelled !== undefined) noteUnhandled(cancelled);
  return true;
}

/** Strict mode raises a rejection before it names the promise, so an abort with no reason is held until it has. */
function absorbsException(error: unknown, origin: unknown, final: boolean): boolean {
  const cancelled = oursBehind(error);
  if (origin === "unhandledRejection") {
    if (mode() !== "strict" || (cancelled === undefined && !isBareAbort(error))) return false;
    if (final) absorbRaised(error);
    return true;
  }
  if (cancelled === undefined || !cancelsScope(cancelled) || rethrown.has(error as object)) return false;
  if (final) inheritedScope()?.task?.scope.cancellationWentUnhandled(cancelled);
  return true;
}

function absorbs(event: unknown, subject: unknown, detail: unknown): boolean {
  switch (event) {
    case "unhandledRejection":
      return absorbsRejection(subject, detail);
    case "warning":
      return (
        warningsToDrop.size > 0 &&
        (subject as Error)?.name === "UnhandledPromiseRejectionWarning" &&
        warningsToDrop.shift()
      );
    case "rejectionHandled":
      return absorbed.has(subject as object);
    case "uncaughtExceptionMonitor":
    case "uncaughtException":
      return absorbsException(subject, detail, event === "uncaughtException");
    default:
      return false;
  }
}

function wrap(emit: Emit): Emit {
  const filters = new Set<Filter>();
  function filteredEmit(this: unknown, ...args: unknown[]): unknown {
    let handled = false;
    for (const filter of filters) handled = filter(args[0], args[1], args[2]) || handled;
    return handled || emit.apply(this, args);
  }
  return Object.assign(filteredEmit, { [FILTERS]: filters });
}

/** Bun and Deno tell only listeners of a rejection. Where ours is the only one, it must do what they would have done. */
function listenInstead(): void {
  let listener = process.listeners("unhandledRejection").find((each) => FILTERS in each) as Emit | undefined;
  if (listener === undefined) {
    const filtered = wrap((_event, reason) => {
      if (process.listenerCount("unhandledRejection") === 1) throw reason;
    });
    listener = Object.assign(filtered.bind(undefined, "unhandledRejection"), { [FILTERS]: filtered[FILTERS] });
    process.on("unhandledRejection", listener);
  }
  listener[FILTERS]!.add(absorbs);
}

/** Call it before a cancellation goes into a promise. It looks each time, since others wrap and restore `emit` too. */
export function absorbUnhandledCancellations(): void {
  const { emit } = emitter;
  if (emit === wrapper) return;
  if (otherRuntime !== undefined) listenInstead();
  wrapper = emit[FILTERS] === undefined ? wrap(emit) : emit;
  wrapper[FILTERS]!.add(absorbs);
  Reflect.set(emitter, "emit", wrapper);
}
