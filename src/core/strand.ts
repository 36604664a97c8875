/**
 * A strand is one line of waiting: a generator task, or one `await` of a library call.
 *
 * It polls a `Blocker`. If that must wait, the strand parks as a member of its scope until the blocker wakes it, and
 * polls again in the next turn. With `steps`, it feeds each outcome to the generator and polls what that yields.
 */
import { captureSurroundings, enterScope, type Surroundings } from "./current.ts";
import { cancelledError, show } from "./errors.ts";
import { ignoreIfUnhandled } from "./floating-cancellations.ts";
import type { Future } from "./future.ts";
import type { Job } from "./scheduler.ts";
import type { Member, PendingCancellation, Scope } from "./scope.ts";

/** From `poll`: the blocker will call `strand.wake()`. */
export const PARK: unique symbol = Symbol("park");
/** From `poll`: the blocker is async code in the strand's own scope, and will call `strand.continueWith()`. */
export const FOLLOW: unique symbol = Symbol("follow");

export type Polled<T> = T | typeof PARK | typeof FOLLOW;

export interface Blocker<T = unknown> {
  /** Gives the result, throws the failure, or arranges to wait. Called again after each wake-up. */
  poll(strand: Strand): Polled<T>;
  /** Passes on a cancellation to a blocker that has not woken the strand. False if it is too late for that. */
  interrupt(strand: Strand, message: string | undefined): boolean;
  /** The strand resumes with a cancellation instead of polling: give back whatever was set aside for it. */
  abandon(): void;
  /** What is waited for, in words. */
  describe(): string;
  /** The futures that must move before this can, for the call graph. */
  dependencies?(): Iterable<Future<unknown>>;
  /** Whether it waits for something that stays real in a simulation, such as a child. */
  readonly waitsOutside?: boolean;
}

declare const suspension: unique symbol;
/** What library calls yield to the loop. Only `yield*` makes one. */
export interface Suspension {
  readonly [suspension]: true;
}

/** The generator of a generator-style task or coroutine that gives `T`. */
export type Steps<T> = Generator<Suspension, T, unknown>;

const NOT_CANCELLED = 0;
/** The cancellation came after the wake-up. It is thrown unless it is taken back first. */
const CANCEL_REQUESTED = 1;
const CANCELLED = 2;

let running: Strand | undefined;

export function runningStrand(): Strand | undefined {
  return running;
}

/** The strand that is running the calling generator. */
export function currentStrand(): Strand {
  return running!;
}

export class Strand implements Job, Member {
  scope: Scope;
  holder: Scope | undefined = undefined;
  previous: Member | undefined = undefined;
  next: Member | undefined = undefined;
  blocker: Blocker | undefined = undefined;
  woken = false;
  readonly resolve: (value: never) => void;
  readonly reject: (error: unknown) => void;
  #cancellation = NOT_CANCELLED;
  #everInterrupted = false;
  #cancelMessage: string | undefined = undefined;
  #claimed: PendingCancellation | undefined = undefined;
  #steps: Steps<unknown> | undefined = undefined;
  #surroundings: Surroundings | undefined = undefined;

  constructor(scope: Scope, resolve: (value: never) => void, reject: (error: unknown) => void) {
    this.scope = scope;
    this.resolve = resolve;
    this.reject = reject;
  }

  /** Whether the strand stands at a library wait, as opposed to having ended or following async code. */
  get parked(): boolean {
    return this.blocker !== undefined;
  }

  get ended(): boolean {
    return this.blocker === undefined && this.#steps === undefined;
  }

  /** Whether this is the strand of a task itself, as opposed to one that serves an `await`. */
  get endsTask(): boolean {
    return this.scope.task?.strand === this;
  }

  /** Waits for one blocker. */
  wait(blocker: Blocker): void {
    let value: unknown;
    try {
      value = blocker.poll(this);
    } catch (error) {
      return this.#finish(true, error);
    }
    if (value === PARK) this.#park(blocker);
    else this.#finish(false, value);
  }

  /** Runs a generator to its end. */
  drive(steps: Steps<unknown>): void {
    this.#steps = steps;
    this.#surroundings = captureSurroundings();
    this.continueWith(false, undefined);
  }

  /** Moves the running generator, and the foreign code that it calls, into `scope`. */
  moveTo(scope: Scope): void {
    this.scope = scope;
    enterScope(scope);
    this.#surroundings = captureSurroundings();
  }

  wake(): void {
    if (this.woken) return;
    this.woken = true;
    this.scope.loop.scheduler.enqueue(this);
  }

  /** For a blocker's `interrupt`: wakes the strand with a `CancelledError`. */
  wakeCancelled(message: string | undefined): void {
    this.#cancellation = CANCELLED;
    this.#cancelMessage = message;
    this.wake();
  }

  outliveHolder(): void {
    if (this.#cancellation === CANCEL_REQUESTED) this.#cancellation = CANCELLED;
  }

  interrupt(_origin: Scope, message: string | undefined): void {
    this.#everInterrupted = true;
    if (this.#cancellation === CANCELLED || (!this.woken && this.blocker!.interrupt(this, message))) return;
    this.#cancellation = CANCEL_REQUESTED;
    this.#cancelMessage = message;
  }

  run(): void {
    const blocker = this.blocker!;
    const holder = this.holder;
    holder?.remove(this);
    this.blocker = undefined;
    this.woken = false;
    if (this.#claimed !== undefined) {
      this.#claimed.delivered = true;
      this.#claimed = undefined;
    }
    if (this.#cancellation !== NOT_CANCELLED && this.#resumeCancelled(blocker, holder)) return;

    let value: unknown;
    let failed = false;
    try {
      value = blocker.poll(this);
    } catch (error) {
      value = error;
      failed = true;
    }
    if (value === PARK) this.#park(blocker);
    else this.continueWith(failed, value);
  }

  continueWith(failed: boolean, value: unknown): void {
    if (this.#steps === undefined) this.#finish(failed, value);
    else this.#surroundings!.runInAsyncScope(this.#step, this, failed, value);
  }

  #resumeCancelled(blocker: Blocker, holder: Scope | undefined): boolean {
    const stands = this.#cancellation === CANCELLED || (holder !== undefined && holder.cancelling() > 0);
    this.#cancellation = NOT_CANCELLED;
    if (!stands) return false;
    blocker.abandon();
    const error = cancelledError(this.#cancelMessage);
    this.scope.loop.debugger?.cancellationThrown(this, blocker, error);
    this.continueWith(true, error);
    return true;
  }

  #step(failed: boolean, value: unknown): void {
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
      const blocker = value as Blocker;
      try {
        value = typeof blocker?.poll === "function" ? blocker.poll(this) : refuse(value);
      } catch (error) {
        failed = true;
        value = error;
      }
      if (value === PARK || value === FOLLOW) {
        running = outer;
        if (value === PARK) this.#park(blocker);
        return;
      }
    }
    running = outer;
    this.#steps = this.#surroundings = undefined;
    this.#finish(failed, value);
  }

  #park(blocker: Blocker): void {
    this.blocker = blocker;
    const holder = this.scope.nearestOpen();
    if (holder === undefined) return;
    holder.add(this);
    // It stays pending until it is thrown, so that it reaches every wait of a Promise.all.
    const pending = holder.livePending();
    if (pending === undefined) return;
    this.#claimed = pending;
    this.interrupt(pending.origin, pending.message);
  }

  #finish(failed: boolean, value: unknown): void {
    const { scope } = this;
    if (!this.endsTask) {
      if (failed && (this.#everInterrupted || scope.cancelling() > 0)) ignoreIfUnhandled(value, scope.loop);
      scope.loop.scheduler.pauseFor(scope.owner);
    }
    if (failed) this.reject(value);
    else this.resolve(value as never);
  }
}

function refuse(yielded: unknown): never {
  throw new TypeError(
    `a task yielded ${show(yielded)}: wait with yield*, and for a promise with yield* cancellable(promise)`,
  );
}
