import { CallSite } from "../core/reports/call-site.ts";
import { warnSwallowed } from "../core/cancellation/watchdog.ts";
import { type Coroutine, withBody } from "../core/coroutine.ts";
import { type Duration, formatSeconds, requireTime, secondsOf, toSeconds } from "../base/duration.ts";
import { CancelledError, escapeControls, RuntimeError, show, TimeoutError } from "../base/errors.ts";
import { checkOptions, type OptionNames } from "../base/options.ts";
import { withoutStack } from "../base/stack.ts";
import type { WaitLocation } from "../core/reports/wait-location.ts";
import { currentStrand, refusal, type Steps } from "../core/strand.ts";
import { perform, requireWork, type Work } from "../core/work.ts";
import { TimeoutScope, type TimeoutSettings } from "./timeout-scope.ts";

export interface TimeoutOptions {
  /** Goes into the message of the `TimeoutError`. */
  name?: string | null;
  /**
   * How long cleanup may take after the deadline. Then every wait outside `uncancellable` throws, each time. With a
   * grace, a body that outlasts its deadline ends in `TimeoutError` whatever it returns, and an error that it throws is
   * the `cause`. By default there is none, and a body that catches its cancellation may go on.
   */
  grace?: Duration | null;
}

const OPTIONS: OptionNames<TimeoutOptions> = { name: true, grace: true };
const PLAIN: TimeoutSettings = { name: undefined, grace: undefined };
const INTERNAL: TimeoutSettings = { ...PLAIN, internal: true };

function graceOf(caller: string, grace: Duration): number {
  return secondsOf(grace, `the grace of ${caller}()`, "give 0 for no time to clean up");
}

function settingsOf(caller: string, options: TimeoutOptions | null | undefined): TimeoutSettings {
  if (typeof options !== "object" || options === null) return PLAIN;
  checkOptions(caller, options, OPTIONS);
  const { name, grace } = options;
  if (name != null && typeof name !== "string") {
    throw new TypeError(`the name of ${caller}() must be a string, not ${show(name)}`);
  }
  return { name: name ? escapeControls(name) : undefined, grace: grace == null ? undefined : graceOf(caller, grace) };
}

/** What the body of a `timeout` is given. */
export class Timeout {
  readonly #scope: TimeoutScope;
  #signal: AbortSignal | undefined = undefined;

  /** @internal */
  constructor(scope: TimeoutScope) {
    this.#scope = scope;
  }

  /** The deadline on the loop's clock, if there is one. */
  when(): number | undefined {
    return this.#scope.when;
  }

  /** Moves the deadline to `when` on the loop's clock, or removes it. */
  reschedule(when: number | null | undefined): void {
    if (this.expired() || !this.#scope.open) {
      throw new RuntimeError(`cannot reschedule a timeout that has ${this.expired() ? "expired" : "ended"}`);
    }
    this.#scope.schedule(when == null ? undefined : requireTime(when), this.#scope.loop.facade.time());
  }

  /** Whether the deadline has come and cancelled the body. */
  expired(): boolean {
    return this.#scope.expiry !== undefined;
  }

  /** Aborts when the timeout expires, or the code around it is cancelled. */
  get signal(): AbortSignal {
    if (!this.expired()) return (this.#signal = this.#scope.signal());
    if (this.#signal?.aborted !== true) this.#signal = this.#scope.signal();
    if (!this.#signal.aborted) this.#signal = AbortSignal.abort(new TimeoutError("the timeout has expired"));
    return this.#signal;
  }
}

const timedOutAfter = (seconds: number): string => `timed out after ${formatSeconds(seconds)}`;

export function timedOut(seconds: number, cause: unknown, remark = ""): TimeoutError {
  return new TimeoutError(timedOutAfter(seconds) + remark, cause === undefined ? undefined : { cause });
}

/** Its stack runs from the wait that was cut short out to the timeout's callers. Most are never read, so it is lazy. */
function timedOutAt(place: WaitLocation, message: string, cause: unknown): TimeoutError {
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

function* withDeadline<T>(
  limit: Duration | null | undefined,
  relative: boolean,
  body: Work<T, [Timeout]>,
  settings: TimeoutSettings,
): Steps<T> {
  requireWork(body, relative ? "timeout()" : "timeoutAt()");
  if (currentStrand().mustRefuse) yield* refusal();
  const scope = new TimeoutScope(settings);
  const began = scope.loop.facade.time();
  const strict = settings.grace !== undefined;
  if (limit != null) scope.schedule(relative ? began + toSeconds(limit) : requireTime(limit as number), began);
  scope.enter();
  try {
    const result = yield* perform(body, new Timeout(scope));
    if (strict) scope.expireIfDue();
    const overruling = scope.overrideResult(result);
    if (overruling !== undefined) throw overruling;
    if (strict && scope.expiry !== undefined) throw scope.cancellation!.newError();
    if (scope.requests > 0 && scope.cancellation?.pending !== true) warnSwallowed(scope);
    return result;
  } catch (error) {
    if (strict) scope.expireIfDue();
    const outcome = scope.interpret(error);
    const { expiry } = scope;
    const isOwn = outcome instanceof CancelledError ? !scope.cancelledFromOutside() : strict;
    if (expiry === undefined || !isOwn) throw outcome;
    const subject = settings.name === undefined ? "" : `${settings.name} `;
    throw timedOutAt(
      expiry.place,
      subject + timedOutAfter(scope.when! - began) + expiry.remark,
      strict ? error : outcome,
    );
  } finally {
    scope.leave();
  }
}

/**
 * Runs `body` in the current task. If `delay` passes first, cancels the waits begun in `body` and throws
 * `TimeoutError`. With no delay there is no deadline until the body sets one.
 *
 * If cancelled: the body is cancelled, and `CancelledError` passes through even if the deadline came too.
 */
export function timeout<T>(
  delay: Duration | null | undefined,
  body: Work<T, [timeout: Timeout]>,
  options?: TimeoutOptions | null,
): Coroutine<T> {
  return withBody("timeout", withDeadline(delay, true, body, settingsOf("timeout", options)));
}

/**
 * As `timeout`, with a deadline on the clock of `loop.time()`.
 *
 * If cancelled: as `timeout`.
 */
export function timeoutAt<T>(
  when: number | null | undefined,
  body: Work<T, [timeout: Timeout]>,
  options?: TimeoutOptions | null,
): Coroutine<T> {
  return withBody("timeoutAt", withDeadline(when, false, body, settingsOf("timeoutAt", options)));
}

/** As `timeout`, for a wait whose end by the deadline is no error. Gives whether `work` finished. */
export function* finishesWithin(seconds: number, work: Steps<unknown>): Steps<boolean> {
  try {
    yield* withBody("timeout", withDeadline(seconds, true, work, INTERNAL));
    return true;
  } catch (error) {
    if (error instanceof TimeoutError) return false;
    throw error;
  }
}
