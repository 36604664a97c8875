/**
 * One call of another package, made in a scope that can be cancelled. This file decides what happens to it:
 *
 * | When                                           | The call                          |
 * | ---------------------------------------------- | --------------------------------- |
 * | in flight as its scope is cancelled            | is stopped                        |
 * | the first made while a cancellation is pending | is refused                        |
 * | a repeat of one of those                       | is refused                        |
 * | any other, within the grace                    | goes through: it is cleanup       |
 * | any, after the grace                           | is stopped or refused             |
 *
 * How to stop or refuse it safely is up to the file of its package. A refused call must fail only after a turn of Node's
 * loop, or code that retries it for ever would starve the process.
 */
import { callCancelled } from "../../base/channels.ts";
import { type CancelReason, escapeControls } from "../../base/errors.ts";
import { queueMicrotask } from "../../base/real-timers.ts";
import type { Cancellation } from "../../core/cancellation/cancellation.ts";
import type { Cause } from "../../core/cancellation/cause.ts";
import { secondsLeft } from "../../core/cancellation/deadline.ts";
import { refusesCall } from "../../core/cancellation/guesses.ts";
import { markAsAbortReason } from "../../core/cancellation/shapes.ts";
import { absorbUnhandledCancellations } from "../../core/cancellation/unhandled.ts";
import type { ScopeWatcher, Watchers } from "../../core/cancellation/watchers.ts";
import { inheritedScope } from "../../core/current.ts";
import type { Scope } from "../../core/scope.ts";
import type { Timer } from "../../scheduler/timer-heap.ts";
import { Ticket } from "../../sync/ticket.ts";
import { outsideScopes } from "./scopes.ts";
import { settings } from "./settings.ts";

/**
 * A request whose handler never answers stays cancelled for good. This many seconds after its grace, whatever still runs
 * in it is taken for background work that it happened to start, such as a client's poller, and is left alone.
 */
const ABANDONED_AFTER = 30;
/** The most calls that are remembered for one cancellation, to refuse their repeats. */
const MOST_REMEMBERED = 1000;

const UNCONFIRMED = ". The server did not confirm it, so outside a transaction it may still take effect";

const failedCalls = new WeakMap<Cause, Set<string>>();
/** Keeps an open-ended call alive for as long as the object that it could still have to stop. */
const heldBy = new WeakMap<object, Call>();

/** The cancellations in force at an open scope, innermost first. */
function cancellationsAt(scope: Scope): Cancellation[] {
  const found: Cancellation[] = [];
  for (let each: Scope | undefined = scope; each !== undefined && each.cancelling() > 0; each = each.holder) {
    if (each.cancellation !== undefined) found.push(each.cancellation);
  }
  return found;
}

function graceEnd(cancellations: Cancellation[]): number {
  const causes = cancellations.flatMap(({ cause, firstCause }) => [cause, firstCause]);
  return Math.min(...causes.map(({ at, grace }) => at + (grace ?? settings.grace)));
}

function isAbandoned(scope: Scope): boolean {
  if (scope.task?.done() !== true || scope.cancelling() === 0) return false;
  return scope.loop.scheduler.clock.now() > graceEnd(cancellationsAt(scope)) + ABANDONED_AFTER;
}

export class Call implements ScopeWatcher {
  list: Watchers | undefined = undefined;
  /** Whether it has been refused, or told to stop. It may succeed all the same. */
  stopped = false;
  readonly #scope: Scope;
  readonly #what: string;
  readonly #identity: (() => string) | undefined;
  /** The scope's latest when the call began. */
  readonly #before: Cancellation | undefined;
  /** The one that stops it. */
  #cancellation: Cancellation | undefined = undefined;
  #stop: (() => void) | undefined = undefined;
  #onlyAfterGrace = false;
  #graceTimer: Timer | undefined = undefined;
  #error: Error | undefined = undefined;

  private constructor(scope: Scope, what: string, identity: (() => string) | undefined) {
    this.#scope = scope;
    this.#what = what;
    this.#identity = identity;
    this.#before = scope.cancellation;
  }

  /**
   * Call it in the package's public method. Gives `undefined` where nothing can cancel the caller.
   *
   * `what` names the call in its error, as in "the query", and holds none of the program's data. `identity` gives the
   * same text for a call and its repeats; it is asked only in a scope that has been cancelled, and must not throw.
   */
  static begin(what: string, identity?: () => string): Call | undefined {
    const scope = inheritedScope()?.nearestOpen();
    if (scope === undefined || !scope.cancellable || scope.loop.closed || isAbandoned(scope)) return undefined;
    return new Call(scope, what, identity);
  }

  /** Why it is `stopped`. */
  get reason(): CancelReason {
    return this.#cancellation!.cause.reason;
  }

  /** For a wait in a pool's queue that begins now. */
  ticket(): Ticket {
    return new Ticket(this.#scope);
  }

  /** Seconds until the caller's deadline, or `Infinity`. */
  timeRemaining(): number {
    const scope = this.#scope.nearestOpen();
    if (scope === undefined || scope.cancelling() === 0) return secondsLeft(scope);
    // It is cleanup, so it has until the end of the grace.
    const left = graceEnd(cancellationsAt(scope)) - scope.loop.scheduler.clock.now();
    return Math.max(Math.min(left, secondsLeft(scope) || left), 0);
  }

  /**
   * If the call must not be sent, gives the error that it must fail with, which counts as `fail()`. Ask straight after
   * `begin`. A call that may never be refused does not ask, and leaves the cancellation pending.
   */
  refusal(): Error | undefined {
    const scope = this.#scope;
    if (scope.cancelling() === 0) return undefined;
    const cancellations = cancellationsAt(scope);
    const own = scope.cancellation;
    const refused =
      (own !== undefined && refusesCall(own)) ||
      scope.loop.scheduler.clock.now() >= graceEnd(cancellations) ||
      this.#repeats(cancellations);
    if (!refused || cancellations.length === 0) return undefined;
    this.#markStopped(cancellations[0]!, "refused");
    return this.fail();
  }

  /**
   * Until `end()`, calls `stop` if the scope is cancelled, or if the call is cleanup and the grace ends. That happens
   * at most once, never inside this call or inside `cancel()`, and in no scope. `stop` must not throw.
   */
  watch(stop: () => void): void {
    this.#watch(stop)?.add(this);
  }

  /** As `watch`, for a call that a cancellation does not stop: only the end of the grace does. */
  watchGrace(stop: () => void): void {
    this.#onlyAfterGrace = true;
    this.watch(stop);
  }

  /** As `watch`, where `end()` may never come, as for a body that is not read. It lasts while `holder` is in use. */
  watchWhileHeld(holder: object, stop: () => void): void {
    heldBy.set(holder, this);
    this.#watch(stop)?.addOpenEnded(this);
  }

  /** There is nothing to stop any more. It may be called more than once, and `watch` may follow it. */
  end(): void {
    this.list?.delete(this);
    this.#stop = undefined;
    if (this.#graceTimer !== undefined) this.#scope.loop.scheduler.removeTimer(this.#graceTimer);
    this.#graceTimer = undefined;
  }

  /** The `AbortError` of a call that is `stopped`, the same each time. Making it does not count as delivery. */
  error(): Error {
    if (this.#error !== undefined) return this.#error;
    const cause = this.#cancellation!.newError();
    const message =
      `${this.#what} was stopped because ${escapeControls(this.#cancellation!.origin.label())} was cancelled ` +
      `(${cause.reason}). If other callers share this call, start it inside detached()`;
    markAsAbortReason(cause);
    absorbUnhandledCancellations();
    return (this.#error = Object.assign(new Error(message, { cause }), { name: "AbortError", code: "ABORT_ERR" }));
  }

  /** Has `error()` say that the server may not have stopped, for a statement whose caller will not wait to see. */
  unconfirmed(): void {
    const error = this.error();
    if (!error.message.endsWith(UNCONFIRMED)) error.message += UNCONFIRMED;
  }

  /**
   * Gives `error()`, which is about to reach the caller. That delivers the cancellation: the calls that follow are
   * cleanup. So a call that was told to stop and succeeded anyway, or that nobody is waiting for, must not call this.
   */
  fail(): Error {
    const error = this.error();
    const { scope } = this.#cancellation!;
    this.end();
    // The scope's latest, since it may have been repeated meanwhile.
    const latest = this.#scope.nearestOpen();
    if (latest === scope || latest?.isInside(scope) === true) latest.cancellation?.failedCall(settings.grace);
    this.remember();
    return error;
  }

  /** Has its repeats refused, for as long as its scope stays cancelled. `fail()` does this too. */
  remember(): void {
    const cause = (this.#cancellation ?? cancellationsAt(this.#scope)[0])?.firstCause;
    if (cause === undefined || this.#identity === undefined) return;
    const failed = failedCalls.get(cause) ?? new Set();
    if (failed.size < MOST_REMEMBERED) failedCalls.set(cause, failed.add(this.#identity()));
  }

  scopeCancelled(cancellation: Cancellation): void {
    if (this.#onlyAfterGrace) return this.#awaitGraceEnd(cancellation.scope);
    queueMicrotask(() => {
      // The scope may have taken the cancellation back since.
      if (!cancellation.scope.open || cancellation.scope.cancelling() > 0) this.#stopFor(cancellation);
    });
  }

  #watch(stop: () => void): Watchers | undefined {
    this.end();
    const scope = this.#scope.nearestOpen();
    if (scope === undefined || !scope.cancellable || this.stopped) return undefined;
    this.#stop = stop;
    if (scope.cancelling() > 0) {
      const { cancellation } = scope;
      if (scope === this.#scope && cancellation !== this.#before) this.scopeCancelled(cancellation!);
      else this.#awaitGraceEnd(scope);
    }
    return scope.watchers();
  }

  #awaitGraceEnd(scope: Scope): void {
    const { scheduler } = scope.loop;
    const run = (): void => {
      this.#graceTimer = undefined;
      // By now the call may belong to a scope further out, which was not cancelled or was cancelled later.
      const holder = this.list?.scope;
      const cancellations = holder === undefined ? [] : cancellationsAt(holder);
      if (cancellations.length === 0) return;
      if (scheduler.clock.now() >= graceEnd(cancellations)) this.#stopFor(cancellations[0]!);
      else this.#awaitGraceEnd(holder!);
    };
    if (this.#graceTimer !== undefined) scheduler.removeTimer(this.#graceTimer);
    this.#graceTimer = { deadline: graceEnd(cancellationsAt(scope)), serial: 0, heapIndex: -1, run };
    scheduler.addTimer(this.#graceTimer);
  }

  #stopFor(cancellation: Cancellation): void {
    const stop = this.#stop;
    if (stop === undefined) return;
    this.end();
    this.#markStopped(cancellation, "stopped");
    outsideScopes(stop, this.#scope);
  }

  #markStopped(cancellation: Cancellation, outcome: "stopped" | "refused"): void {
    const isFirst = !this.stopped;
    this.stopped = true;
    this.#cancellation = cancellation;
    if (!isFirst || !callCancelled.hasSubscribers) return;
    // A subscriber's own calls, such as an export of metrics, must not be refused in their turn.
    outsideScopes(() => callCancelled.publish({ call: this.#what, outcome, reason: this.reason }), this.#scope);
  }

  #repeats(cancellations: Cancellation[]): boolean {
    const known = cancellations.flatMap(({ firstCause }) => failedCalls.get(firstCause) ?? []);
    if (known.length === 0 || this.#identity === undefined) return false;
    const identity = this.#identity();
    return known.some((failed) => failed.has(identity));
  }
}
