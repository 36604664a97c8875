import { CallSite } from "../core/reports/call-site.ts";
import { cancelFor } from "../core/cancellation/cause.ts";
import { whenQuiet } from "../core/cancellation/quiet.ts";
import { warnSwallowed } from "../core/cancellation/watchdog.ts";
import { type Coroutine, withBody } from "../core/coroutine.ts";
import { type Duration, formatSeconds, requireTime, toSeconds } from "../base/duration.ts";
import { CancelledError, RuntimeError, TimeoutError, withoutStack } from "../base/errors.ts";
import { Place } from "../core/reports/places.ts";
import type { Scope } from "../core/scope.ts";
import { currentStrand, refusal, type Steps } from "../core/strand.ts";
import type { Timer } from "../scheduler/timer-heap.ts";
import { perform, requireWork, type Work } from "../core/work.ts";
import { BlockScope } from "./block-scope.ts";

class Alarm implements Timer {
  readonly deadline: number;
  serial = 0;
  heapIndex = -1;
  /** Where the body stood when it rang. */
  place: Place | undefined = undefined;
  /** What a simulation has to add to the error. */
  remark = "";
  readonly #setAt: number;
  #scope: Scope | undefined;

  constructor(scope: Scope, deadline: number, now: number) {
    this.#scope = scope;
    this.deadline = deadline;
    this.#setAt = now;
    if (deadline <= now) scope.loop.scheduler.enqueue(this);
    else scope.loop.scheduler.addTimer(this);
  }

  run(): void {
    const scope = this.#scope;
    if (scope === undefined || scope.driver?.parked === true) return this.#ring();
    // An async body may be on its way out with a result, such as a connection, that would then be dropped.
    whenQuiet(scope.loop.scheduler, (done) => (this.#ring(), done()));
  }

  #ring(): void {
    if (this.#scope === undefined) return;
    this.place = new Place(this.#scope);
    const { loop, task } = this.#scope;
    this.remark = loop.witness?.timedOut(task?.label() ?? "a callback", this.deadline - this.#setAt) ?? "";
    const scope = this.#scope;
    cancelFor(scope.newCause("timeout"), () => scope.cancel());
  }

  disarm(): void {
    this.#scope?.loop.scheduler.removeTimer(this);
    this.#scope = undefined;
  }
}

/** What the body of a `timeout` is given. */
export class Timeout {
  readonly #scope: Scope;
  #alarm: Alarm | undefined;
  #signal: AbortSignal | undefined = undefined;

  /** @internal */
  constructor(scope: Scope, when: number | undefined, now: number) {
    this.#scope = scope;
    this.#alarm = when === undefined ? undefined : new Alarm(scope, when, now);
  }

  /** The deadline on the loop's clock, if there is one. */
  when(): number | undefined {
    return this.#alarm?.deadline;
  }

  /** Moves the deadline to `when` on the loop's clock, or removes it. */
  reschedule(when: number | null | undefined): void {
    if (this.expired() || !this.#scope.open) {
      throw new RuntimeError(`cannot reschedule a timeout that has ${this.expired() ? "expired" : "ended"}`);
    }
    if (when != null) requireTime(when);
    this.disarm();
    this.#alarm = when == null ? undefined : new Alarm(this.#scope, when, this.#scope.loop.face.time());
  }

  /** Whether the deadline has come and cancelled the body. */
  expired(): boolean {
    return this.#alarm?.place !== undefined;
  }

  /** Aborts when the timeout expires, or the code around it is cancelled. */
  get signal(): AbortSignal {
    if (!this.expired()) return (this.#signal = this.#scope.signal());
    if (this.#signal?.aborted !== true) this.#signal = this.#scope.signal();
    if (!this.#signal.aborted) this.#signal = AbortSignal.abort(new TimeoutError("the timeout has expired"));
    return this.#signal;
  }

  /** @internal */
  get place(): Place | undefined {
    return this.#alarm?.place;
  }

  /** @internal */
  get remark(): string {
    return this.#alarm?.remark ?? "";
  }

  /** @internal */
  disarm(): void {
    this.#alarm?.disarm();
  }
}

const timedOutAfter = (seconds: number): string => `timed out after ${formatSeconds(seconds)}`;

export function timedOut(seconds: number, cause: unknown, remark = ""): TimeoutError {
  return new TimeoutError(timedOutAfter(seconds) + remark, cause === undefined ? undefined : { cause });
}

/** Its stack runs from the wait that was cut short out to the timeout's callers. Most are never read, so it is lazy. */
function timedOutAt(place: Place, message: string, cause: unknown): TimeoutError {
  const error = withoutStack(TimeoutError, message, { cause });
  const callers = new CallSite();
  const set = (value: unknown): unknown =>
    Object.defineProperty(error, "stack", { value, writable: true, configurable: true }).stack;
  const get = (): unknown => {
    const inner = place.frames(false);
    const frames = [...inner, ...callers.frames().filter((frame) => !inner.includes(frame))];
    return set([String(error), ...frames.map((frame) => `    at ${frame}`)].join("\n"));
  };
  delete error.stack;
  return Object.defineProperty(error, "stack", { get, set, configurable: true });
}

function* withDeadline<T>(limit: Duration | null | undefined, relative: boolean, body: Work<T, [Timeout]>): Steps<T> {
  requireWork(body, relative ? "timeout()" : "timeoutAt()");
  if (currentStrand().mustRefuse) yield* refusal();
  const scope = new BlockScope("a timeout");
  const began = scope.loop.face.time();
  const when = limit == null ? undefined : relative ? began + toSeconds(limit) : requireTime(limit as number);
  const timeout = new Timeout(scope, when, began);
  scope.deadline = () => timeout.when() ?? Infinity;
  scope.enter();
  try {
    const result = yield* perform(body, timeout);
    const overruling = scope.overrule(result);
    if (overruling !== undefined) throw overruling;
    if (scope.requests > 0 && scope.cancellation?.pending !== true) warnSwallowed(scope);
    return result;
  } catch (error) {
    const outcome = scope.interpret(error);
    if (scope.cancellation?.stoppedCall && timeout.expired() && !scope.cancelledFromOutside())
      throw timedOutAt(timeout.place!, timedOutAfter(timeout.when()! - began), outcome);
    if (!(outcome instanceof CancelledError) || !timeout.expired() || scope.cancelledFromOutside()) throw outcome;
    throw timedOutAt(timeout.place!, timedOutAfter(timeout.when()! - began) + timeout.remark, outcome);
  } finally {
    timeout.disarm();
    scope.leave();
  }
}

/**
 * Runs `body` in the current task. If `delay` passes first, cancels the waits begun in `body` and throws
 * `TimeoutError`. With no delay there is no deadline until the body sets one.
 *
 * If cancelled: the body is cancelled, and `CancelledError` passes through even if the deadline came too.
 */
export function timeout<T>(delay: Duration | null | undefined, body: Work<T, [timeout: Timeout]>): Coroutine<T> {
  return withBody("timeout", withDeadline(delay, true, body));
}

/**
 * As `timeout`, with a deadline on the clock of `loop.time()`.
 *
 * If cancelled: as `timeout`.
 */
export function timeoutAt<T>(when: number | null | undefined, body: Work<T, [timeout: Timeout]>): Coroutine<T> {
  return withBody("timeoutAt", withDeadline(when, false, body));
}

/** As `timeout`, for a wait whose end by the deadline is no error. Gives whether `work` finished. */
export function* finishesWithin(seconds: number, work: Steps<unknown>): Steps<boolean> {
  try {
    yield* timeout(seconds, work);
    return true;
  } catch (error) {
    if (error instanceof TimeoutError) return false;
    throw error;
  }
}
