/**
 * The life of a cancellation in one scope.
 *
 * A scope's *main line* is the code that its body is waiting for. Its other waits are *side waits*.
 *
 *     pending ─┬─ proof ──────────────────────────────────────────────────▶ delivered
 *           ├─ the main line moves after its signal was heard ─▶ heard ────┬─ proof ─▶ delivered
 *           └─ the main line moves after an unproved throw ────▶ presumed ─┴─ 10 s ──▶ pending again
 *
 * *Proof* is one of three things. The error goes into the generator that drives the scope; or into an `await` that
 * the engine traces to the scope's body; or the main line is seen holding it. A trace proves nothing after all if its
 * error then goes unhandled, as through `.then(resolve)`, and the cancellation is pending again.
 *
 * Invariants:
 *
 * 1. Every cancelled scope has a cancellation of its own, and only its own main line can settle that. An inner block
 *    that delivers one makes its strand a *carrier* for the scope outside, which decides when that strand ends.
 * 2. While it is pending, every wait is interrupted, except those of carriers and the cleanup of a line just thrown at.
 * 3. Movement counts as evidence only in a *moment* in which nothing but this cancellation was let run.
 * 4. A scope that ends with one pending or presumed ends cancelled.
 * 5. It lapses when no request is in force any more. A newer one replaces it, and several pending become one.
 */
import { queueMicrotask } from "../../base/real-timers.ts";
import { afterMicrotasks } from "../../scheduler/clock.ts";
import { cancelledError, CancelledError } from "../../base/errors.ts";
import type { Scope } from "../scope.ts";
import type { Strand } from "../strand.ts";
import type { Timer } from "../../scheduler/timer-heap.ts";
import type { Cause } from "./cause.ts";
import {
  isMainLine,
  isMainLineItself,
  isTranspiledCatch,
  lineOf,
  type Trace,
  traceHere,
  traceWait,
} from "./main-line.ts";
import { entrust, markAsProof } from "./provenance.ts";
import { afterAftermath, whenQuiet } from "./quiet.ts";
import { unwatch, warnRepeated, watch } from "./watchdog.ts";

type Guess = "heard" | "presumed";

/** Seconds that cleanup may take on a guess. A wrong guess is late by this much, and never lost. */
const BENEFIT_OF_DOUBT = 10;

/** A poller that is chained by callbacks begins again each time that it is thrown at. After this many, it is spared. */
const MOST_THROWS_ASIDE = 1000;

export class Cancellation {
  readonly scope: Scope;
  /** The outermost scope that asked for it. */
  readonly origin: Scope;
  readonly cause: Cause;
  /** The cause of the oldest request that is still in force. */
  readonly firstCause: Cause;
  /** Whether it has made a call of another package fail. */
  stoppedCall = false;
  readonly message: string | undefined;
  /** Whether it stops even calls that need not wait. One that code asked for itself does not, until that code waits. */
  prompt: boolean;
  /** The errors that stand for it, newest last. */
  errors: CancelledError[] = [];
  /** Whether it has reached a wait, on whatever line. */
  taken = false;
  /** The same request, in the scope outside. */
  readonly #outer: Cancellation | undefined;
  #state: "pending" | Guess | "delivered" = "pending";
  /** During a moment: what the main line would show by moving. */
  #moment: Guess | undefined = undefined;
  /** The line, not known to be the main one, that has just been thrown at or has just ended a wait of its cleanup. */
  #lineHit: string | undefined = undefined;
  #throwsAside = 0;
  #doubt: Timer | undefined = undefined;

  /** Becomes the cancellation of `scope`. The caller interrupts whatever waits there. */
  constructor(scope: Scope, cause: Cause, message: string | undefined, prompt: boolean, outer?: Cancellation) {
    const earlier = scope.cancellation?.unsettled === true ? scope.cancellation : undefined;
    const previous = scope.cancellation;
    this.scope = scope;
    this.cause = cause;
    this.firstCause = previous !== undefined && scope.cancelling() > 1 ? previous.firstCause : cause;
    this.message = message;
    this.prompt = prompt;
    this.#outer = outer;
    if (earlier !== undefined) {
      this.#outer ??= earlier.#outer;
      this.errors = earlier.errors;
    }
    this.origin = this.#outer?.origin ?? scope;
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

  /** Whether the code that runs now has been moved by it, other than through a library wait. */
  get movesCode(): boolean {
    return this.#moment !== undefined;
  }

  /** A new error for it. */
  newError(): CancelledError {
    const error = cancelledError(this.message, this.cause.reason);
    this.claim(error);
    return error;
  }

  /** Takes `error` as standing for this cancellation, as that of a future which it cancelled does. */
  claim(error: CancelledError): void {
    if (this.errors.length === 0) this.errors = [error];
    else if (this.errors.at(-1) !== error) this.errors.push(error);
    entrust(error, this.origin);
  }

  /** Gives its errors and lets go of them, so that they can be collected. */
  releaseErrors(): CancelledError[] {
    return this.errors.splice(0);
  }

  explains(error: CancelledError): boolean {
    return this.errors.lastIndexOf(error) >= 0 || this.#outer?.explains(error) === true;
  }

  /** `strand` has been thrown at, or has passed the cancellation on to what it waited for. */
  reached(strand: Strand): void {
    const { scope } = this;
    if (scope.cancellation !== this) return;
    this.taken = true;
    if (scope.driver === strand || !scope.hasMainLine) this.#deliver();
    else strand.carry(this);
  }

  /** Calls `settle`, which gives a carrier's `outcome` to its awaiter, and learns whether that is the main line. */
  handOver(strand: Strand, outcome: unknown, settle: (awaited: boolean) => void): void {
    if (!this.unsettled) return settle(false);
    whenQuiet(this.scope.loop.scheduler, (done) =>
      traceWait(this.scope, strand.resolve, (trace) => {
        settle(trace !== undefined && trace.length > 0);
        // An engine that cannot trace leaves only the plain rule: any wait takes the cancellation.
        if (trace === undefined || isMainLine(trace, this.scope)) {
          if (outcome instanceof CancelledError) markAsProof(outcome, this);
          this.#deliver();
          return done();
        }
        this.#throwsAside++;
        this.#hit(trace);
        this.#openMoment("presumed", done);
      }),
    );
  }

  /** Runs the listeners of the scope's signal. `dispatch` gives whether one of them asked why. */
  announce(dispatch: () => boolean): void {
    whenQuiet(this.scope.loop.scheduler, (done) => (dispatch() ? this.#openMoment("heard", done) : done()));
  }

  /** What caused it also fails a foreign call of the scope's, just now. Code that this moves has heard. */
  comesWithForeignError(): void {
    this.#openMoment("heard", () => {});
  }

  /** Code has called `access`, which gives it one of its errors or, if it `throws`, throws that. */
  handedTo(access: (...args: never[]) => unknown, throws: boolean): void {
    if (!this.unsettled) return;
    const trace = traceHere(this.scope, access);
    if (isMainLineItself(trace, this.scope)) return throws ? this.#deliver() : this.#guess(this.#shownByMoving());
    // A call that rejects with it moves its awaiter in a later microtask. Its caller moves sooner if it does not await.
    const { scheduler } = this.scope.loop;
    scheduler.hold();
    queueMicrotask(() => this.#openMoment("presumed", () => scheduler.release()));
  }

  /** Code of the scope is about to begin a wait, or to take a signal. Gives whether it is cleanup that must be spared. */
  codeRuns(): boolean {
    if (!this.pending) return false;
    const shown = this.#shownByMoving();
    if (shown === undefined && this.#lineHit === undefined) return false;
    const trace = traceHere(this.scope);
    if (shown !== undefined && !this.scope.hasMainLine) {
      this.#deliver();
    } else if (isMainLine(trace, this.scope)) {
      if (shown !== undefined) this.#guess(shown);
    } else if (shown !== undefined && isTranspiledCatch(trace)) {
      this.#guess();
    } else if (lineOf(trace) === this.#lineHit || this.#throwsAside > MOST_THROWS_ASIDE) {
      this.#startDoubting();
      return true;
    }
    return false;
  }

  /** The running code has caught one of its errors. */
  caughtHere(): void {
    if (!this.unsettled) return;
    const trace = traceHere(this.scope);
    if (isMainLine(trace, this.scope)) this.#deliver();
    else if (isTranspiledCatch(trace)) this.#guess();
    else this.#hit(trace);
  }

  /** Code of the scope is about to make a call of another package. */
  refusesNextCall(): boolean {
    return !this.codeRuns() && this.pending;
  }

  /** A call of another package has failed with one of its errors. */
  failedCall(): void {
    this.stoppedCall = this.taken = true;
    if (this.unsettled) this.#guess();
  }

  /** The scope's body has returned. Gives the error that the scope must end with instead, if any. */
  overrules(evenIfNotPrompt: boolean): CancelledError | undefined {
    if (!this.unsettled || this.#state === "heard" || !(this.prompt || evenIfNotPrompt)) return undefined;
    const heard = this.#state === "pending" && this.#shownByMoving() === "heard";
    this.#deliver();
    return heard ? undefined : this.newError();
  }

  /** What was taken for delivery was none, or may have been none. */
  repeat(): void {
    if (this.inForce) this.scope.spread(new Cancellation(this.scope, this.cause, this.message, true));
  }

  /** The scope has closed, or has a newer cancellation. */
  end(): void {
    if (this.#doubt !== undefined) this.scope.loop.scheduler.removeTimer(this.#doubt);
    this.#doubt = undefined;
    unwatch(this);
  }

  #deliver(): void {
    this.#state = "delivered";
    this.end();
    const { driver } = this.scope;
    if (driver !== undefined) this.#outer?.reached(driver);
  }

  #openMoment(shows: Guess, closed: () => void): void {
    this.#moment = shows;
    afterAftermath(() => {
      this.#moment = undefined;
      closed();
    });
  }

  /** A signal of an outer scope can move the main line of an inner one. */
  #shownByMoving(): Guess | undefined {
    return this.#moment ?? (this.#outer && this.#outer.#shownByMoving());
  }

  /** Later on, the same function may as well be another call of it, and the main line. */
  #hit(trace: Trace): void {
    if (!this.unsettled) return;
    this.#lineHit = lineOf(trace) || undefined;
    afterAftermath(() => (this.#lineHit = undefined));
    watch(this);
  }

  #guess(state: Guess = "presumed"): void {
    if (this.#state === "pending") this.#state = state;
    this.#startDoubting();
  }

  #startDoubting(): void {
    if (this.#doubt !== undefined) return;
    const { scope } = this;
    const run = (): void => {
      if (!this.unsettled) return;
      warnRepeated(scope, BENEFIT_OF_DOUBT);
      this.repeat();
    };
    this.#doubt = { deadline: scope.loop.face.time() + BENEFIT_OF_DOUBT, serial: 0, heapIndex: -1, run };
    scope.loop.scheduler.addTimer(this.#doubt);
  }
}

/** Owes the cancellations in force at `scope` again, to its next wait: other errors have taken their place. */
export function repeatAt(scope: Scope): Cancellation | undefined {
  if (scope.cancelling() === 0) return undefined;
  const outer = scope.cancelling() > scope.requests && scope.holder !== undefined ? repeatAt(scope.holder) : undefined;
  const cause = scope.cancellation?.cause ?? outer?.cause ?? scope.newCause("cancel");
  const cancellation = new Cancellation(scope, cause, undefined, false, outer);
  watch(cancellation);
  return cancellation;
}
