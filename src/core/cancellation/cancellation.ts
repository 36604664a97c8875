/**
 * The life of a cancellation in one scope.
 *
 * A scope's *main line* is the code that its body is waiting for. Its other waits are *side waits*.
 *
 *     pending ─┬─ proof ──────────────────────────────────────────────▶ delivered
 *              └─ a guess, or a stopped call ─▶ assumed ─┬─ proof ────▶ delivered
 *                                                        └─ 10 s ─────▶ pending again
 *
 * *Proof* is one of three things. The error goes into the generator that drives the scope; or into an `await` that
 * the engine traces to the scope's body; or it leaves that body. A trace proves nothing after all if its error then goes
 * unhandled, as through `.then(resolve)`, and the cancellation is pending again. Every guess is in `guesses.ts`.
 *
 * Invariants:
 *
 * 1. Every cancelled scope has a cancellation of its own, and only its own main line can settle that. An inner block
 *    that delivers one makes its strand a *carrier* for the scope outside, which decides when that strand ends.
 * 2. While it is pending, every wait is interrupted, except those of carriers and the cleanup of a line that it reached.
 * 3. A scope that ends with one pending or assumed ends cancelled.
 * 4. A scope with no known main line, such as a request's, can get no proof. So its cancellation stays pending, and
 *    reaches each of its lines once.
 * 5. It lapses when no request is in force any more. A newer one replaces it, and several pending become one.
 * 6. One that is *overdue*, since its deadline's grace has passed, is pending for good and spares no wait.
 * 7. Nothing that only asks about it changes its state.
 */
import { afterMicrotasks } from "../../scheduler/clock.ts";
import { cancelledError, CancelledError } from "../../base/errors.ts";
import type { Scope } from "../scope.ts";
import type { Strand } from "../strand.ts";
import type { Timer } from "../../scheduler/timer-heap.ts";
import type { Cause } from "./cause.ts";
import { anyWaitDelivers, BENEFIT_OF_DOUBT, stopFollowing, watchAfterThrow, watchAfterWait } from "./guesses.ts";
import { isMainLine, isResumedFunction, traceHere, traceWait } from "./main-line.ts";
import { entrust, markAsProof } from "./provenance.ts";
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
  /** Whether it stops even calls that need not wait. One that code asked for itself does not, until that code waits. */
  prompt: boolean;
  /** The errors that stand for it and that code may still hold, newest last. */
  errors: CancelledError[] = [];
  /** How many waits it has reached, on whatever line. */
  waitsReached = 0;
  /** Whether it has made a call of another package fail. */
  stoppedCall = false;
  #state: "pending" | "assumed" | "delivered" = "pending";
  #doubt: Timer | undefined = undefined;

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

  /** Takes `error` as standing for this cancellation, as that of a future which it cancelled does. */
  claim(error: CancelledError): void {
    // An overdue one may be thrown without end.
    if (this.errors.length === 0 || this.overdue) this.errors = [error];
    else if (this.errors.at(-1) !== error) this.errors.push(error);
    entrust(error, this.origin);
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

  /** Calls `settle`, which gives a carrier's `outcome` to its awaiter, and learns whether that is the main line. */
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

  /** The running code has called `thrower`, which is no wait, and is about to get one of its errors thrown. */
  thrownBy(thrower: (...args: never[]) => unknown): void {
    if (!this.unsettled) return;
    const trace = traceHere(this.scope, thrower);
    if ((isResumedFunction(trace) && isMainLine(trace, this.scope)) || anyWaitDelivers()) this.#deliver();
    else watchAfterThrow(this);
  }

  /** A call of another package has failed with one of its errors. Cleanup may then take `seconds`. */
  failedCall(seconds: number): void {
    this.stoppedCall = true;
    this.assumeDelivered(Math.max(seconds, BENEFIT_OF_DOUBT));
  }

  assumeDelivered(seconds = BENEFIT_OF_DOUBT): void {
    if (!this.pending || this.overdue) return;
    this.#state = "assumed";
    stopFollowing(this);
    this.repeatAfter(seconds);
  }

  /** Bounds the harm of a wrong guess. A deadline with a grace does that itself. */
  repeatAfter(seconds: number): void {
    const { scope } = this;
    if (this.#doubt !== undefined || Number.isFinite(this.cause.grace)) return;
    const run = (): void => {
      if (!this.unsettled) return;
      if (scope.hasMainLine || !scope.idle) warnRepeated(scope, seconds);
      this.repeat();
    };
    this.#doubt = { deadline: scope.loop.facade.time() + seconds, serial: 0, heapIndex: -1, run };
    scope.loop.scheduler.addTimer(this.#doubt);
  }

  /** The scope's body has returned. Gives the error that the scope must end with instead, if any. */
  overrules(evenIfNotPrompt: boolean): CancelledError | undefined {
    if (!this.unsettled || !(this.prompt || evenIfNotPrompt)) return undefined;
    if (this.waitsReached > 0) warnIfInexact(this.scope);
    this.#deliver();
    return this.newError();
  }

  /** The scope's body has thrown `error`, which a package made of a call that this stopped. */
  replaces(error: unknown): CancelledError {
    this.#deliver();
    return Object.defineProperty(this.newError(), "cause", { value: error, writable: true, configurable: true });
  }

  /** What was taken for delivery was none, or may have been none. */
  repeat(): void {
    if (this.inForce) this.scope.spread(new Cancellation(this.scope, this.cause, this.message, true));
  }

  /** It has been delivered, or the scope has closed or has a newer one. */
  end(): void {
    if (this.#doubt !== undefined) this.scope.loop.scheduler.removeTimer(this.#doubt);
    this.#doubt = undefined;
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

/** Makes the cancellations in force at `scope` pending again, for its next wait: other errors have taken their place. */
export function repeatAt(scope: Scope): Cancellation | undefined {
  if (scope.cancelling() === 0) return undefined;
  const outer = scope.cancelling() > scope.requests && scope.holder !== undefined ? repeatAt(scope.holder) : undefined;
  const cause = scope.cancellation?.cause ?? outer?.cause ?? scope.newCause("cancel");
  const cancellation = new Cancellation(scope, cause, undefined, false, outer);
  watch(cancellation);
  return cancellation;
}
