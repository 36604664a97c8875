/**
 * Every guess about a cancellation whose delivery cannot be proved. There are three, and one more on Bun:
 *
 * 1. *It is assumed delivered* if the main line resumes just after the cancellation has rejected a promise.
 * 2. *A wait is cleanup*, and is not interrupted, if it is made by a line that has had the cancellation's error. That
 *    line is followed from `await` to `await`.
 * 3. *An `AbortError` that gives no reason is this cancellation*, if the scope's signal rejected a promise with one.
 *
 * What a wrong guess costs. If 1 or 2 says yes wrongly, the main line is cancelled up to 10 s late, or at the end of
 * its grace, and its scope still ends cancelled. If they say no wrongly, one wait of a cleanup is cancelled too. If 3 is
 * wrong, an `AbortError` with no cause is taken for the cancellation, or the scope fails with it. None can lose a
 * cancellation, or give one to another scope.
 *
 * The evidence is gathered by an `Observation`, which lasts for the ticks and microtasks that follow an event. No guess
 * looks at a function's name or its place in the source.
 */
import { settled } from "../../base/engine-promise.ts";
import { CancelledError } from "../../base/errors.ts";
import { queueMicrotask, setTimeout } from "../../base/real-timers.ts";
import { otherRuntime } from "../../base/package-location.ts";
import { afterMicrotasks, realTime } from "../../scheduler/clock.ts";
import { inheritedScope, outsideScopes } from "../current.ts";
import type { Scope } from "../scope.ts";
import type { Cancellation } from "./cancellation.ts";
import type { Cause } from "./cause.ts";
import {
  engineTraces,
  isLastOfLine,
  isMainLine,
  isResumedFunction,
  isThrownIntoGenerator,
  traceHere,
} from "./main-line.ts";
import { hasPromiseEvents, listenToPromises, type PromiseListener, rejectionOf } from "./promise-events.ts";
import { afterTickRounds } from "./quiet.ts";
import { findCancellation } from "./shapes.ts";
import { watch } from "./watchdog.ts";

/** Seconds that cleanup may take after a guess, before the scope is cancelled again. */
export const ASSUMED_CLEANUP_SECONDS = 10;
/** A poller that is chained by callbacks begins again each time that it is cancelled. After so many waits, it is spared. */
const MOST_WAITS_REACHED = 1000;
/** One observation takes stack traces for, and keeps, at most this many promises. */
const MOST_PROMISES = 200;

function isTraceable(scope: Scope): boolean {
  return scope.hasMainLine && engineTraces();
}

/**
 * Bun's guess: *any wait is the main line's*. Nothing can be proved there, so otherwise no code could catch its
 * cancellation. If it is wrong, another line uses the cancellation up, and the scope warns when it ends.
 */
export function anyWaitDelivers(): boolean {
  return otherRuntime === "Bun" && !engineTraces();
}

interface Links {
  /** What resumed the running code, or the latest code for which that is known. */
  awaited: Promise<unknown> | undefined;
  /** The promises of functions that have ended, and that the main line was awaiting before the observation. */
  readonly ended: Promise<unknown>[];
}

class Observation {
  readonly cause: Cause;
  /** Whether the code that runs is a line that the cancellation has reached. */
  cleanupRuns = false;
  /** Whether code that may be another line has been taken for cleanup. */
  unsure = false;
  /** Set if it began while the scope's code was running. That may resume for any reason, so the reason is tracked. */
  readonly links: Links | undefined;
  /** Whether it began with the scope's signal. */
  bySignal = false;
  tracesLeft = MOST_PROMISES;
  #rejected = false;
  /** Settled, and not yet looked at. */
  readonly #promises: Promise<unknown>[] = [];

  constructor(cause: Cause, links: Links | undefined) {
    this.cause = cause;
    this.links = links;
  }

  note(promise: Promise<unknown>): void {
    if ((this.bySignal || !this.#rejected) && this.#promises.length < MOST_PROMISES) this.#promises.push(promise);
  }

  noteRejection(): void {
    this.#rejected = true;
  }

  /** Whether the running code may have been resumed by a promise that the cancellation has rejected. */
  followsRejection(): boolean {
    const { links } = this;
    if (links === undefined) return this.sawRejection();
    return [links.awaited, ...links.ended].some((promise) => promise && rejectionOf(promise) !== undefined);
  }

  sawRejection(): boolean {
    for (const promise of this.#promises.splice(0)) {
      const rejection = rejectionOf(promise);
      if (rejection !== undefined) this.#rejected = true;
      if (rejection === "aborted" && this.bySignal) abortedWithoutReason.add(promise).add(this.cause);
    }
    return this.#rejected;
  }
}

const observations = new Map<Cancellation, Observation>();
/** What each cleanup is waiting for: the promises that its `await`s and `then`s made. */
const followed = new Map<Cancellation, { readonly promises: Set<Promise<unknown>>; readonly since: number }>();
/** The parent of each promise that was made during an observation with `links`. */
const parents = new WeakMap<Promise<unknown>, { readonly links: Links; readonly parent: Promise<unknown> }>();
const followers = new WeakMap<Promise<unknown>, Cancellation>();
/** Promises that a scope's signal rejected with no reason, and the causes of those aborts. */
const abortedWithoutReason = new WeakSet<object>();
let stopListening: (() => void) | undefined;
let sweepArmed = false;

/** Whether any code is being watched. If not, `isCleanup` is false. */
export function guessing(): boolean {
  return observations.size > 0;
}

function listenIfNeeded(): void {
  if (observations.size + followed.size > 0) return void (stopListening ??= listenToPromises(listener));
  stopListening?.();
  stopListening = undefined;
}

function beginObservation(cancellation: Cancellation, closed?: () => void, links?: Links): Observation {
  const observation = new Observation(cancellation.cause, links);
  const close = (): void => {
    if (observation.bySignal) observation.sawRejection();
    if (observations.get(cancellation) === observation) observations.delete(cancellation);
    listenIfNeeded();
    closed?.();
  };
  outsideScopes(() => afterTickRounds(close));
  observations.set(cancellation, observation);
  listenIfNeeded();
  return observation;
}

/** What happens to an outer scope's signal can resume the code of an inner one. */
function observationOf(cancellation: Cancellation | undefined): Observation | undefined {
  return cancellation && (observations.get(cancellation) ?? observationOf(cancellation.outer));
}

function cancellationHere(): Cancellation | undefined {
  return inheritedScope()?.nearestOpen()?.cancellation;
}

/** What runs after a line's outermost function was only started or unblocked by that line, and is not its cleanup. */
function endCleanupSoon(observation: Observation): void {
  queueMicrotask(() => (observation.cleanupRuns = false));
}

/** Code of the scope is running, and is about to wait or to take a signal. Makes guesses 1 and 2. */
export function isCleanup(cancellation: Cancellation): boolean {
  const observation = observationOf(cancellation);
  if (observation === undefined || !cancellation.pending || cancellation.overdue) return false;
  const { scope } = cancellation;
  const trace = engineTraces() ? traceHere(scope) : [];
  if (isMainLine(trace, scope) || (scope.hasMainLine && isThrownIntoGenerator(trace))) {
    if (observation.followsRejection()) cancellation.assumeDelivered();
    return false;
  }
  if (observation.cleanupRuns) {
    if (isLastOfLine(trace)) endCleanupSoon(observation);
    return true;
  }
  // With no main line to look for, the error is followed through callbacks too, as it must be through RxJS.
  const spared = isTraceable(scope) ? cancellation.waitsReached > MOST_WAITS_REACHED : observation.followsRejection();
  if (spared) observation.unsure = true;
  return spared;
}

/** A library call is being made. In compiled async code that is inside the generator, and its wait is not. */
export function noticeCall(): void {
  const cancellation = cancellationHere();
  if (cancellation !== undefined) isCleanup(cancellation);
}

/** As `isCleanup`, for a library wait, which is then spared. */
export function sparesWait(cancellation: Cancellation): boolean {
  if (!isCleanup(cancellation)) return false;
  if (cancellation.scope.hasMainLine || observationOf(cancellation)!.unsure)
    cancellation.repeatAfter(ASSUMED_CLEANUP_SECONDS);
  return true;
}

/**
 * Whether a call of another package that is made now must be refused. Such a call may come by way of callbacks that
 * cannot be followed, and refusing a cleanup's does harm. So it goes through while any cleanup is under way.
 */
export function refusesCall(cancellation: Cancellation): boolean {
  if (isCleanup(cancellation) || !cancellation.pending) return false;
  const { scope } = cancellation;
  return !followed.has(cancellation) || (isTraceable(scope) && isMainLine(traceHere(scope), scope));
}

function follow(promise: Promise<unknown>, cancellation: Cancellation): void {
  if (!followed.has(cancellation)) followed.set(cancellation, { promises: new Set(), since: realTime() });
  followed.get(cancellation)!.promises.add(promise);
  followers.set(promise, cancellation);
  armSweep();
}

/** Gives the cancellation that was following it. */
function unfollow(promise: Promise<unknown>): Cancellation | undefined {
  const cancellation = followers.get(promise);
  const promises = cancellation && followed.get(cancellation)?.promises;
  if (promises?.delete(promise) !== true) return undefined;
  if (promises.size === 0) followed.delete(cancellation!);
  return cancellation;
}

export function stopFollowing(cancellation: Cancellation): void {
  if (followed.size > 0 && followed.delete(cancellation)) queueMicrotask(listenIfNeeded);
}

/** A promise may never settle, and must not keep the hooks on for good. */
function armSweep(): void {
  if (sweepArmed) return;
  sweepArmed = true;
  const sweep = (): void => {
    sweepArmed = false;
    const oldest = realTime() - ASSUMED_CLEANUP_SECONDS;
    for (const [cancellation, { since }] of followed) if (since < oldest) stopFollowing(cancellation);
    if (followed.size > 0) armSweep();
    else listenIfNeeded();
  };
  // A promise that is being followed may never settle.
  outsideScopes(() => setTimeout(sweep, 1000).unref());
}

/** Keeps the hooks from reacting to the promises that they make themselves. */
let inHook = false;

function hook<Args extends unknown[]>(handle: (...args: Args) => void): (...args: Args) => void {
  return (...args) => {
    if (inHook) return;
    inHook = true;
    try {
      handle(...args);
    } catch {
      // The stack may be all but full. An error here would end the process, while a missed event only cancels a wait.
    } finally {
      inHook = false;
    }
  };
}

const listener: PromiseListener = {
  init: hook((promise, parent) => {
    // The loop's own microtasks follow `settled`.
    const cancellation = observations.size > 0 && parent !== settled ? cancellationHere() : undefined;
    const observation = observationOf(cancellation);
    if (observation === undefined || observation.tracesLeft-- <= 0) return;
    if (isCleanup(cancellation!) && parent !== undefined) follow(promise, cancellation!);
    // `Promise.reject` makes one that is settled from the start.
    if (parent === undefined) observation.note(promise);
    else if (observation.links !== undefined) parents.set(promise, { links: observation.links, parent });
  }),
  settled: hook((promise) => {
    if (followed.size > 0) unfollow(promise);
    if (observations.size === 0) return;
    const cancellation = cancellationHere();
    const observation = observationOf(cancellation);
    if (observation === undefined) return signalObservation?.note(promise);
    observation.note(promise);
    const { scope } = cancellation!;
    if (!(observation.cleanupRuns || observation.links) || observation.tracesLeft-- <= 0) return;
    // eslint-disable-next-line @typescript-eslint/unbound-method -- it only marks a place in the stack
    const trace = traceHere(scope, listener.settled);
    if (observation.cleanupRuns && isLastOfLine(trace)) endCleanupSoon(observation);
    if (isResumedFunction(trace) && (!isTraceable(scope) || isMainLine(trace, scope)))
      observation.links?.ended.push(promise);
  }),
  before: hook((promise) => {
    const known = observations.size > 0 ? parents.get(promise) : undefined;
    if (known !== undefined) known.links.awaited = known.parent;
    const cancellation = followed.size > 0 ? unfollow(promise) : undefined;
    if (cancellation !== undefined)
      (observations.get(cancellation) ?? beginObservation(cancellation)).cleanupRuns = true;
  }),
};

/**
 * A wait that `cancellation` has reached, or spared, is over, and is not known to be the main line's. Calls `settle` to
 * resume its line. `awaited` says whether that has an async function in it. Nothing else may run until `done`.
 */
export function watchAfterWait(
  cancellation: Cancellation,
  { thrown, awaited }: { thrown: boolean; awaited: boolean },
  settle: (awaited: boolean) => void,
  done: () => void,
): void {
  // In a tick of its own, so that the first microtask of the observation is the line's.
  afterMicrotasks(() => {
    settle(awaited);
    if (!cancellation.pending) return done();
    const observation = beginObservation(cancellation, done);
    observation.cleanupRuns = true;
    if (thrown) observation.noteRejection();
    if (engineTraces() && !(awaited && hasPromiseEvents())) endCleanupSoon(observation);
    watch(cancellation);
  });
}

/** The observation that began with a signal's listeners. Those run in the scope of whoever cancelled, or in none. */
let signalObservation: Observation | undefined;

/** Calls `dispatch`, which runs the listeners of signals. Nothing else may run until `done`. */
export function watchListeners(cancellation: Cancellation, dispatch: () => void, done: () => void): void {
  signalObservation = beginObservation(cancellation, () => ((signalObservation = undefined), done()));
  signalObservation.bySignal = true;
  dispatch();
}

/** Code has looked at the scope's aborted signal, as a call does that is about to reject with its reason. */
export function watchAfterRead(cancellation: Cancellation): void {
  if (observations.has(cancellation) || cancellation.overdue || !cancellation.pending) return;
  beginObservation(cancellation, undefined, { awaited: undefined, ended: [] }).bySignal = true;
}

/** An error of `cancellation`'s, or one that comes with it, is being thrown into code that is not at a wait. */
export function watchAfterThrow(cancellation: Cancellation): void {
  if (isTraceable(cancellation.scope)) watchAfterRead(cancellation);
  else if (cancellation.pending) beginObservation(cancellation).noteRejection();
}

/** Guess 3, for the scope of `cancellation`. */
function lostItsReason(cancellation: Cancellation): boolean {
  observationOf(cancellation)?.sawRejection();
  return !hasPromiseEvents() || abortedWithoutReason.has(cancellation.cause);
}

/** What an abort that gives no reason is put down to: the nearest signal whose cancellation is still in force. */
function reasonAround(scope: Scope | undefined): CancelledError | undefined {
  for (let each = scope; each !== undefined && each.cancelling() > 0; each = each.holder) {
    if (each.abortReason !== undefined && each.cancellation && lostItsReason(each.cancellation))
      return each.abortReason;
  }
  return undefined;
}

/** The `CancelledError` that `error` is or wraps, or that made code in the open `scope` throw it. */
export function cancellationBehind(error: unknown, scope: Scope | undefined): CancelledError | undefined {
  if (error instanceof CancelledError) return error;
  const found = findCancellation(error);
  return found === "aborted" ? reasonAround(scope) : found;
}

/** Guess 3, for a rejection that nothing handled, whose scope may have ended. */
export function wasAbortedWithoutReason(promise: unknown): boolean {
  return abortedWithoutReason.has(promise as object);
}
