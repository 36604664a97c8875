/**
 * A *strand* runs one sequence of waits: a generator task, or one `await` of a library call. A *blocker* is what it
 * waits for, such as a future, a sleep or a read.
 *
 * It polls the blocker. If that must wait, the strand parks as a member of its scope until the blocker wakes it, and
 * polls again in the next turn. With `steps`, it feeds each outcome to the generator and polls what that yields.
 */
import type { Cancellation } from "./cancellation/cancellation.ts";
import { cancelFor, swapCause } from "./cancellation/cause.ts";
import { absorbUnhandledCancellations } from "./cancellation/unhandled.ts";
import { watch } from "./cancellation/watchdog.ts";
import { callInScope, captureAsyncContext, enterScope, inheritedScope, type AsyncContext } from "./current.ts";
import { CancelledError, RuntimeError, show } from "../base/errors.ts";
import type { Future } from "./future.ts";
import type { Job } from "../scheduler/scheduler.ts";
import type { Member, Scope } from "./scope.ts";
import { ContextSwitch } from "./context-switch.ts";
import type { Steps, Suspension } from "./steps.ts";

export type { Steps, Suspension };

/** From `poll`: the blocker will call `strand.wake()`. Registered, so that another copy's blocker is not misread. */
export const PARK: unique symbol = Symbol.for("asyncio-ts.park");
/** From `poll`: the blocker is async code in the strand's own scope, and will call `strand.continueWith()`. */
export const FOLLOW: unique symbol = Symbol.for("asyncio-ts.follow");

export type Polled<T> = T | typeof PARK | typeof FOLLOW;

export interface Blocker<T = unknown> {
  /** Gives the result, throws the failure, or arranges to wait. Called again after each wake-up. */
  poll(strand: Strand): Polled<T>;
  /** Passes on a cancellation to a blocker that has not woken the strand. False if it is too late for that. */
  interrupt(strand: Strand, message: string | undefined): boolean;
  /** The strand resumes with a cancellation instead of polling: give back whatever was set aside for it. */
  abandon(): void;
  /** Whether a pending cancellation may skip it. Work that has started must be polled, so that it is interrupted. */
  refusable?(): boolean;
  /** For a blocker that passes cancellations on: forgets the strand without being cancelled. */
  unwatch?(strand: Strand): void;
  /** What is waited for, in words. */
  describe(): string;
  /** The futures that it waits for, for the call graph. */
  dependencies?(): Iterable<Future<unknown>>;
  /** Whether it waits for something that stays real in a simulation, such as a child. */
  readonly waitsOutside?: boolean;
}

/** What a strand has been told since it parked. */
class Interruption {
  /** It resumes with a `CancelledError`. */
  certain = false;
  /** The same, unless the cancellation is taken back first: it came after the wake-up. */
  requested = false;
  /** It is being passed on to the blocker. Meeting it again then means that tasks await each other in a circle. */
  forwarding = false;
  /** It is overdue, and Node's loop has had its turn. */
  delayed = false;
  cancellation: Cancellation;

  constructor(cancellation: Cancellation) {
    this.cancellation = cancellation;
  }
}

/** Replaces a wait that begins while a cancellation is pending. It is interrupted as soon as it parks. */
const REFUSAL: Blocker = {
  poll: () => PARK,
  interrupt: (strand) => (strand.wakeCancelled(), true),
  abandon() {},
  describe: () => "its cancellation",
};

/** For `yield*`, when a strand `mustRefuse`: throws the pending cancellation. */
export function* refusal(): Steps<void> {
  // Only a throw ends it. A `CallSiteQuery` that is sent in must not.
  for (;;) yield REFUSAL as unknown as Suspension;
}

/** From Node 24, `enterWith` leaves an AsyncResource unchanged, so a generator's async context is taken anew at each wait. */
const ASYNC_CONTEXT_IS_A_SNAPSHOT = Number.parseInt(process.versions.node) >= 24;

/** A cancellation goes down a chain of tasks that await each other this far at a time, to spare the call stack. */
const DEEPEST_FORWARDING = 200;
let forwardingDepth = 0;

const MOST_QUICK_THROWS = 1000;
const SLOW_THROW_SECONDS = 0.001;

let running: Strand | undefined;

export function runningStrand(): Strand | undefined {
  return running;
}

/** The strand that is running the calling generator. */
export function currentStrand(): Strand {
  if (running !== undefined) return running;
  throw new RuntimeError("yield* works only in a task of the same copy of asyncio-ts: use await, or install one copy");
}

// Its methods are `private`, as a `#` instance method would add 8 bytes to every strand.
export class Strand implements Job, Member {
  scope: Scope;
  holder: Scope | undefined = undefined;
  previous: Member | undefined = undefined;
  next: Member | undefined = undefined;
  blocker: Blocker | undefined = undefined;
  woken = false;
  /** A cancellation that has interrupted it, of a scope that it does not drive. Its awaiter may be the main line. */
  carrying: Cancellation | undefined = undefined;
  readonly resolve: (value: never) => void;
  readonly reject: (error: unknown) => void;
  #interruption: Interruption | undefined = undefined;
  #steps: Steps<unknown> | undefined = undefined;
  /** Taken when a generator parks. Between those waits it runs in the async context of whatever continues it. */
  #asyncContext: AsyncContext | undefined = undefined;

  constructor(scope: Scope, resolve: (value: never) => void, reject: (error: unknown) => void) {
    this.scope = scope;
    this.resolve = resolve;
    this.reject = reject;
  }

  /** Whether the strand is at a library wait, as opposed to having ended or following async code. */
  get parked(): boolean {
    return this.blocker !== undefined;
  }

  get ended(): boolean {
    return this.blocker === undefined && this.#steps === undefined;
  }

  /** Whether this is the strand of a task itself, as opposed to one that serves an `await`. */
  get endsTask(): boolean {
    return this.scope.task?.scope.driver === this;
  }

  /** The generator that it runs. */
  get steps(): Steps<unknown> | undefined {
    return this.#steps;
  }

  /** The cancellation that its next wait must throw. */
  pending(): Cancellation | undefined {
    const { scope } = this;
    const cancellation = (scope.open ? scope : scope.nearestOpen())?.cancellation;
    return cancellation !== undefined && cancellation !== this.carrying && cancellation.pending
      ? cancellation
      : undefined;
  }

  /** Whether its next library call must throw a pending cancellation, even if that call has no need to wait. */
  get mustRefuse(): boolean {
    return this.pending()?.prompt === true;
  }

  /** Gives what to poll for a wait that is only beginning. */
  private admit(blocker: Blocker): Blocker {
    return this.mustRefuse && blocker?.refusable?.() === true ? REFUSAL : blocker;
  }

  /** Waits for one blocker. */
  wait(wanted: Blocker): void {
    const blocker = this.admit(wanted);
    let value: unknown;
    try {
      value = blocker.poll(this);
    } catch (error) {
      return this.finish(true, error);
    }
    if (value === PARK) this.park(blocker);
    else this.finish(false, value);
  }

  /** Runs a generator to its end. The caller's async context must be the strand's to change. */
  drive(steps: Steps<unknown>): void {
    this.#steps = steps;
    this.continueWith(false, undefined);
  }

  /** Moves the running generator, and the foreign code that it calls, into `scope`. */
  moveTo(scope: Scope): void {
    this.scope = scope;
    this.#asyncContext = undefined;
    enterScope(scope);
  }

  /** As `moveTo`, but leaves the async context as it is. */
  countAsIn(scope: Scope): void {
    this.scope = scope;
  }

  carry(cancellation: Cancellation | undefined): void {
    this.carrying = cancellation;
  }

  canceller(): Scope | undefined {
    return this.holder;
  }

  wake(): void {
    if (this.woken) return;
    this.woken = true;
    this.scope.loop.scheduler.enqueue(this);
  }

  /** For a blocker's `interrupt`: wakes the strand with a `CancelledError`. */
  wakeCancelled(): void {
    this.#interruption!.certain = true;
    this.wake();
  }

  interrupt(cancellation: Cancellation): void {
    const interruption = (this.#interruption ??= new Interruption(cancellation));
    interruption.cancellation = cancellation;
    if (interruption.certain) return;
    if (this.woken) interruption.requested = true;
    else if (interruption.forwarding) this.breakCircle();
    else this.forward(this.blocker!, interruption);
  }

  private forward(blocker: Blocker, interruption: Interruption): void {
    interruption.forwarding = true;
    if (forwardingDepth === DEEPEST_FORWARDING) {
      interruption.requested = true;
      return this.forwardLater(blocker, interruption);
    }
    forwardingDepth++;
    const outerCause = swapCause(interruption.cancellation.cause);
    try {
      if (!blocker.interrupt(this, interruption.cancellation.message)) interruption.requested = true;
    } finally {
      swapCause(outerCause);
      forwardingDepth--;
      interruption.forwarding = false;
    }
  }

  private forwardLater(blocker: Blocker, interruption: Interruption): void {
    const run = (): void => {
      const { cause, message } = interruption.cancellation;
      if (this.blocker === blocker && !this.woken) cancelFor(cause, () => blocker.interrupt(this, message));
    };
    this.scope.loop.scheduler.enqueue({ run });
  }

  private breakCircle(): void {
    this.blocker!.unwatch?.(this);
    this.wakeCancelled();
  }

  outliveHolder(): void {
    if (this.#interruption?.requested === true) this.#interruption.certain = true;
  }

  run(): void {
    const interruption = this.#interruption;
    if (interruption?.cancellation.overdue === true && !interruption.delayed) return this.delay(interruption);
    const blocker = this.blocker!;
    const holder = this.holder;
    holder?.remove(this);
    this.blocker = undefined;
    this.woken = false;

    let value: unknown = interruption && this.takeCancellation(interruption, blocker, holder);
    let failed = value !== undefined;
    try {
      if (!failed) value = blocker.poll(this);
    } catch (error) {
      value = error;
      failed = true;
      if (error instanceof CancelledError) interruption?.cancellation.claim(error);
    }
    if (value === PARK) this.park(blocker);
    else if (this.#steps === undefined) this.finish(failed, value);
    // eslint-disable-next-line @typescript-eslint/unbound-method -- the next argument binds it
    else this.#asyncContext!.runInAsyncScope(this.continueWith, this, failed, value);
  }

  /** Code that catches an overdue cancellation and waits again must not starve Node, nor keep a core busy for good. */
  private delay(interruption: Interruption): void {
    const { scheduler } = this.scope.loop;
    interruption.delayed = true;
    if (interruption.cancellation.waitsReached < MOST_QUICK_THROWS) return scheduler.enqueueAfterPoll(this);
    const run = (): void => scheduler.enqueueAfterPoll(this);
    scheduler.addTimer({ deadline: scheduler.clock.now() + SLOW_THROW_SECONDS, serial: 0, heapIndex: -1, run });
  }

  private takeCancellation(
    { certain, requested, cancellation }: Interruption,
    blocker: Blocker,
    holder: Scope | undefined,
  ): CancelledError | undefined {
    this.#interruption = undefined;
    cancellation.reached(this);
    if (!certain && !(requested && holder !== undefined && holder.cancelling() > 0)) return undefined;
    blocker.abandon();
    const error = cancellation.newError();
    this.scope.loop.debugger?.cancellationThrown(this, blocker, error);
    return error;
  }

  /** Sends an outcome into the generator, and goes on until that has to wait, or ends. */
  continueWith(failed: boolean, value: unknown): void {
    let nextContext = this.advance(failed, value);
    // eslint-disable-next-line @typescript-eslint/unbound-method -- the next argument binds it
    while (nextContext !== undefined) nextContext = nextContext.runInAsyncScope(this.continueInContext, this);
  }

  private continueInContext(): AsyncContext | undefined {
    this.#asyncContext = undefined;
    if (inheritedScope() !== this.scope) enterScope(this.scope);
    return this.advance(false, undefined);
  }

  /** Gives the async context to go on in, if the generator has asked for another. */
  private advance(failed: boolean, value: unknown): AsyncContext | undefined {
    const steps = this.#steps!;
    const outer = running;
    // eslint-disable-next-line @typescript-eslint/no-this-alias
    running = this;
    for (;;) {
      try {
        const step = failed ? steps.throw(value) : steps.next(value);
        failed = false;
        value = step.value;
        if (step.done === true) break;
      } catch (error) {
        failed = true;
        value = error;
        break;
      }
      const blocker = this.admit(value as Blocker);
      try {
        if (typeof blocker?.poll === "function") {
          value = blocker.poll(this);
        } else {
          if (!(value instanceof ContextSwitch)) refuse(value);
          running = outer;
          return value.destination;
        }
      } catch (error) {
        failed = true;
        value = error;
      }
      if (value === PARK || value === FOLLOW) {
        running = outer;
        if (value === FOLLOW) return;
        if (ASYNC_CONTEXT_IS_A_SNAPSHOT || this.#asyncContext === undefined) this.#asyncContext = captureAsyncContext();
        return void this.park(blocker);
      }
    }
    running = outer;
    this.#steps = this.#asyncContext = undefined;
    this.finish(failed, value);
  }

  private park(blocker: Blocker): void {
    this.blocker = blocker;
    const holder = this.scope.nearestOpen();
    if (holder === undefined) return;
    holder.add(this);
    const { cancellation } = holder;
    if (cancellation === undefined) return;
    if (this.pending() !== undefined) this.interrupt(cancellation);
    else if (cancellation.errors.length > 0) watch(cancellation);
  }

  private finish(failed: boolean, value: unknown): void {
    const { scope, carrying } = this;
    if (!this.endsTask) {
      scope.loop.scheduler.pauseFor(scope.owner);
      if (failed && value instanceof CancelledError) {
        absorbUnhandledCancellations();
        carrying?.claim(value);
      }
      if (carrying !== undefined) return this.handOver(carrying, failed, value);
    }
    this.settle(failed, value);
  }

  // A separate method, or else every call of `finish` would allocate this closure's variables.
  private handOver(cancellation: Cancellation, failed: boolean, value: unknown): void {
    // A promise that is known to be awaited cannot go unhandled, so its scope need not be entered.
    cancellation.handOver(this, value, (awaited) =>
      failed && awaited ? this.reject(value) : this.settle(failed, value),
    );
  }

  private settle(failed: boolean, value: unknown): void {
    if (!failed) this.resolve(value as never);
    // If it goes unhandled, Node 24 announces it in the async context of this call.
    else if (value instanceof CancelledError && !this.endsTask) this.rejectInScope(value);
    else this.reject(value);
  }

  private rejectInScope(error: CancelledError): void {
    callInScope(this.scope, () => this.reject(error));
  }
}

function refuse(yielded: unknown): never {
  throw new TypeError(
    `a task yielded ${show(yielded)}: wait with yield*, and for a promise with yield* cancellable(promise)`,
  );
}
