/**
 * The life of a cancellation in one scope.
 *
 * A *line* is a chain of async functions that await each other. A scope's *main line* is the one that its body is
 * waiting for. Others, such as a listener or a call that nobody awaits, can wait in the same scope.
 *
 *     pending ─┬─ proof ──────────────────────────────────────────────▶ delivered
 *              └─ a guess, or a stopped call ─▶ assumed ─┬─ proof ────▶ delivered
 *                                                        └─ 10 s ─────▶ pending again
 *
 * A cancellation is *delivered* when there is proof that its error has reached the main line. There are three proofs:
 * the error is thrown into the generator that drives the scope; it rejects an `await` that the engine's async stack
 * trace connects to the scope's body; or the body throws it. If a traced error then becomes an unhandled rejection, as
 * it can with `.then(resolve)`, that proof was wrong and the cancellation is pending again. Without proof, a
 * cancellation may be *assumed delivered*. All such guesses are in `guesses.ts`.
 *
 * Invariants:
 *
 * 1. Every cancelled scope has its own `Cancellation`, which can be delivered only to that scope's main line. When an
 *    inner block's is delivered, the block's strand carries the outer one (`Strand.carrying`). Whether the outer one is
 *    delivered is decided when that strand ends.
 * 2. While it is pending, every wait is interrupted, with two exceptions: the waits of a strand that carries it, and
 *    the cleanup of a line that has already had its error.
 * 3. A scope that ends while its cancellation is pending or assumed delivered ends as cancelled.
 * 4. A scope with no known main line, such as an HTTP request's, can get no proof. So its cancellation stays pending,
 *    and each of its lines is cancelled once.
 * 5. It stops applying when every call of `cancel()` has been taken back. A newer cancellation replaces it, so several
 *    that are pending are delivered as one.
 * 6. It is *overdue* once its deadline's grace has passed. It then stays pending, and interrupts cleanup too.
 * 7. Asking about a cancellation never changes its state.
 */
import { afterMicrotasks } from "../../scheduler/clock.ts";
import { cancelledError, CancelledError } from "../../base/errors.ts";
import type { Scope } from "../scope.ts";
import type { Strand } from "../strand.ts";
import type { Timer } from "../../scheduler/timer-heap.ts";
import type { Cause } from "./cause.ts";
import { anyWaitDelivers, ASSUMED_CLEANUP_SECONDS, stopFollowing, watchAfterThrow, watchAfterWait } from "./guesses.ts";
import { isMainLine, isResumedFunction, traceHere, traceWait } from "./main-line.ts";
import { addRecipient, markAsProof } from "./provenance.ts";
import { whenQuiet } from "./quiet.ts";
import { unwatch, warnIfInexact, warnRepeated, watch } from "./watchdog.ts";

export class Cancellation {
  readonly scope: Scope;
  /** The outermost scope that asked for it. */
  readonly origin: Scope;
  /** The same request, in the scope outside. */
  readonly outer: Cancellation | undefined;
  readonly cause: Cause;
  /** The cause of the oldest request that is still in force. */
  readonly firstCause: Cause;
  readonly overdue: boolean;
  readonly message: string | undefined;
  /** Whether it stops even calls that need not wait. If code has cancelled itself, it is false until that code waits. */
  prompt: boolean;
  /** The errors that were made or claimed for it and that code may still hold, newest last. */
  errors: CancelledError[] = [];
  /** How many waits it has reached, on whatever line. */
  waitsReached = 0;
  /** Whether it has made a call of another package fail. */
  stoppedCall = false;
  #state: "pending" | "assumed" | "delivered" = "pending";
  #repeatTimer: Timer | undefined = undefined;

  /** Becomes the cancellation of `scope`. The caller interrupts whatever waits there. */
  constructor(scope: Scope, cause: Cause, message: string | undefined, prompt: boolean, outer?: Cancellation) {
    const previous = scope.cancellation;
    const continues = previous !== undefined && (previous.cause === cause || scope.cancelling() > 1);
    const unsettled = previous?.unsettled === true ? previous : undefined;
    this.scope = scope;
    this.cause = cause;
    this.firstCause = continues ? previous.firstCause : cause;
    this.overdue = cause.overdue || previous?.overdue === true;
    this.stoppedCall = continues && previous.stoppedCall;
    this.message = message;
    this.prompt = prompt || this.overdue;
    this.outer = outer ?? unsettled?.outer;
    if (unsettled !== undefined) this.errors = unsettled.errors;
    this.origin = this.outer?.origin ?? scope;
    scope.replaceCancellation(this);
    if (!this.prompt) afterMicrotasks(() => (this.prompt = true));
  }

  /** Whether it is the scope's latest, and has not been taken back. */
  get inForce(): boolean {
    return this.scope.cancellation === this && this.scope.cancelling() > 0;
  }

  get pending(): boolean {
    return this.#state === "pending" && this.inForce;
  }

  get unsettled(): boolean {
    return this.#state !== "delivered" && this.inForce;
  }

  /** A new error for it. */
  newError(): CancelledError {
    const error = cancelledError(this.message, this.cause.reason);
    this.claim(error);
    return error;
  }

  /** Counts `error` as one of this cancellation's, such as the error of a future that it cancelled. */
  claim(error: CancelledError): void {
    // An overdue one may be thrown without end.
    if (this.errors.length === 0 || this.overdue) this.errors = [error];
    else if (this.errors.at(-1) !== error) this.errors.push(error);
    addRecipient(error, this.origin);
  }

  /** Nothing caught `error`, so no code holds it. */
  forget(error: CancelledError): void {
    const index = this.errors.lastIndexOf(error);
    if (index >= 0) this.errors.splice(index, 1);
  }

  /** Gives its errors and lets go of them, so that they can be collected. */
  releaseErrors(): CancelledError[] {
    return this.errors.splice(0);
  }

  explains(error: CancelledError): boolean {
    return this.errors.lastIndexOf(error) >= 0 || this.outer?.explains(error) === true;
  }

  /** `strand` has been cancelled, or has passed the cancellation on to what it waited for. */
  reached(strand: Strand): void {
    const { scope } = this;
    if (scope.cancellation !== this) return;
    if (this.waitsReached++ > 0) warnIfInexact(scope);
    if (this.overdue) return;
    if (scope.driver === strand) this.#deliver();
    else strand.carry(this);
  }

  /** A strand that carries it has ended. Calls `settle` to resume its awaiter, and checks if that is the main line. */
  handOver(strand: Strand, outcome: unknown, settle: (awaited: boolean) => void): void {
    if (!this.unsettled) return settle(false);
    whenQuiet(this.scope.loop.scheduler, (done) =>
      traceWait(this.scope, strand.resolve, (awaiters) => {
        const awaited = awaiters.length > 0;
        const thrown = outcome instanceof CancelledError;
        if (!isMainLine(awaiters, this.scope) && !anyWaitDelivers())
          return watchAfterWait(this, { thrown, awaited }, settle, done);
        settle(awaited);
        if (thrown) markAsProof(outcome, this);
        this.#deliver();
        done();
      }),
    );
  }

  /** `thrower`, a synchronous call such as `throwIfAborted`, is about to throw one of this cancellation's errors. */
  thrownBy(thrower: (...args: never[]) => unknown): void {
    if (!this.unsettled) return;
    const trace = traceHere(this.scope, thrower);
    if ((isResumedFunction(trace) && isMainLine(trace, this.scope)) || anyWaitDelivers()) this.#deliver();
    else watchAfterThrow(this);
  }

  /** A call of another package has failed with one of its errors. Cleanup may then take `seconds`. */
  failedCall(seconds: number): void {
    this.stoppedCall = true;
    this.assumeDelivered(Math.max(seconds, ASSUMED_CLEANUP_SECONDS));
  }

  assumeDelivered(seconds = ASSUMED_CLEANUP_SECONDS): void {
    if (!this.pending || this.overdue) return;
    this.#state = "assumed";
    stopFollowing(this);
    this.repeatAfter(seconds);
  }

  /** Cancels again after `seconds`, in case a guess was wrong. A deadline with a grace has its own timer for that. */
  repeatAfter(seconds: number): void {
    const { scope } = this;
    if (this.#repeatTimer !== undefined || Number.isFinite(this.cause.grace)) return;
    const run = (): void => {
      if (!this.unsettled) return;
      if (scope.hasMainLine || !scope.idle) warnRepeated(scope, seconds);
      this.repeat();
    };
    this.#repeatTimer = { deadline: scope.loop.facade.time() + seconds, serial: 0, heapIndex: -1, run };
    scope.loop.scheduler.addTimer(this.#repeatTimer);
  }

  /** The scope's body has returned. Gives the error that the scope must end with instead, if any. */
  overrideResult(evenIfNotPrompt: boolean): CancelledError | undefined {
    if (!this.unsettled || !(this.prompt || evenIfNotPrompt)) return undefined;
    if (this.waitsReached > 0) warnIfInexact(this.scope);
    this.#deliver();
    return this.newError();
  }

  /** The scope's body has thrown `error`, a package's own error for a call that this stopped. Gives its replacement. */
  replaces(error: unknown): CancelledError {
    this.#deliver();
    return Object.defineProperty(this.newError(), "cause", { value: error, writable: true, configurable: true });
  }

  /** Cancels the scope again, because the earlier delivery did not happen, or may not have. */
  repeat(): void {
    if (this.inForce) this.scope.propagate(new Cancellation(this.scope, this.cause, this.message, true));
  }

  /** It has been delivered, or the scope has closed or has a newer one. */
  end(): void {
    if (this.#repeatTimer !== undefined) this.scope.loop.scheduler.removeTimer(this.#repeatTimer);
    this.#repeatTimer = undefined;
    stopFollowing(this);
    unwatch(this);
  }

  #deliver(): void {
    if (this.overdue) return;
    this.#state = "delivered";
    this.end();
    const { driver } = this.scope;
    if (driver !== undefined) this.outer?.reached(driver);
  }
}

/** Makes the cancellations in force at `scope` pending again, for its next wait, since other errors replaced theirs. */
export function repeatAt(scope: Scope): Cancellation | undefined {
  if (scope.cancelling() === 0) return undefined;
  const outer = scope.cancelling() > scope.requests && scope.holder !== undefined ? repeatAt(scope.holder) : undefined;
  const cause = scope.cancellation?.cause ?? outer?.cause ?? scope.newCause("cancel");
  const cancellation = new Cancellation(scope, cause, undefined, false, outer);
  watch(cancellation);
  return cancellation;
}
