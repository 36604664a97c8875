import { type Duration, secondsOf } from "../base/duration.ts";
import { requireFunction, requireInteger, show } from "../base/errors.ts";
import { checkOptions, type OptionNames } from "../base/options.ts";
import { secondsLeft } from "../core/cancellation/deadline.ts";
import { cancellationBehind } from "../core/cancellation/guesses.ts";
import { Coroutine, withBody } from "../core/coroutine.ts";
import type { Scope } from "../core/scope.ts";
import { currentStrand, refusal, type Steps } from "../core/strand.ts";
import { perform } from "../core/work.ts";
import { sleep } from "./sleep.ts";
import { timeout } from "./timeout.ts";

export interface RetryOptions {
  /** How many times the body may run, the first included. 3 by default, and may be `Infinity`. */
  attempts?: number | null;
  /** The first delay, 100 ms by default. Each later one is twice the one before. A random part of each, up to half, is left out. */
  delay?: Duration | null;
  /** The longest delay. By default it is 30 s, or `delay` if that is longer. */
  maxDelay?: Duration | null;
  /** How long each attempt may take. One that times out is retried like any other failure. By default there is no limit. */
  timeout?: Duration | null;
  /** Whether to try again after this error. It is never given a cancellation. By default every error is retried. */
  shouldRetry?: ((error: unknown, attempt: number) => boolean | PromiseLike<boolean>) | null;
}

const OPTIONS: OptionNames<RetryOptions> = {
  attempts: true,
  delay: true,
  maxDelay: true,
  timeout: true,
  shouldRetry: true,
};

type Attempt<T> = (attempt: number) => Steps<T> | PromiseLike<T> | T;

/** Times are in seconds. */
interface Plan {
  readonly attempts: number;
  readonly delay: number;
  readonly maxDelay: number;
  readonly limit: number | undefined;
  readonly shouldRetry: RetryOptions["shouldRetry"];
}

function optionInSeconds(name: string, duration: Duration): number {
  return secondsOf(duration, `the ${name} of retry()`, "give 0 or more");
}

function planOf(options: RetryOptions): Plan {
  if (typeof options !== "object") {
    throw new TypeError(`the options of retry() must be an object, as in { attempts: 5 }, not ${show(options)}`);
  }
  checkOptions("retry", options, OPTIONS);
  const { attempts, shouldRetry } = options;
  if (shouldRetry != null) requireFunction(shouldRetry, "the shouldRetry of retry()");
  const delay = optionInSeconds("delay", options.delay ?? 0.1);
  return {
    attempts: attempts === Infinity ? attempts : requireInteger(attempts ?? 3, "the attempts of retry()", 1),
    delay,
    maxDelay: optionInSeconds("maxDelay", options.maxDelay ?? Math.max(delay, 30)),
    limit: options.timeout == null ? undefined : optionInSeconds("timeout", options.timeout),
    shouldRetry,
  };
}

function requireRepeatable(body: unknown): void {
  if (typeof body === "function") return;
  if (body instanceof Coroutine) body.close();
  throw new TypeError(
    `retry() takes a function, which it calls for each attempt, as in () => work(), not ${show(body)}`,
  );
}

function* attemptUntilDone<T>(body: Attempt<T>, plan: Plan): Steps<T> {
  requireRepeatable(body);
  const { attempts, maxDelay, limit, shouldRetry } = plan;
  const strand = currentStrand();
  const scope = (): Scope | undefined => strand.scope.nearestOpen();
  // Cleanup may retry, so only a cancellation that comes from now on ends it.
  const cancelledBefore = scope()?.cancelling() ?? 0;
  let delay = Math.min(plan.delay, maxDelay);
  if (strand.mustRefuse) yield* refusal();
  for (let attempt = 1; ; attempt++, delay = Math.min(delay * 2, maxDelay)) {
    try {
      return yield* limit === undefined ? perform(body, attempt) : timeout(limit, () => body(attempt));
    } catch (error) {
      if (attempt >= attempts || cancellationBehind(error, scope()) !== undefined) throw error;
      if (strand.mustRefuse) yield* refusal();
      // The body, or a package in it, has put another error in the place of its cancellation.
      if ((scope()?.cancelling() ?? 0) > cancelledBefore) throw error;
      if (shouldRetry != null && !(yield* perform(() => shouldRetry(error, attempt)))) throw error;
      const pause = delay * (1 - (strand.scope.loop.observer?.jitter() ?? Math.random()) / 2);
      if (pause >= secondsLeft(scope())) throw error;
      yield* sleep(pause);
    }
  }
}

/**
 * Calls `body` with the number of the attempt, from 1, until it succeeds, and gives its result. Between attempts it
 * waits for delays that double. It throws the last error when the attempts are used up, and at once if the next delay
 * would outlast `timeRemaining()`.
 *
 * If cancelled: the attempt or the delay is cancelled, and no attempt follows, whatever error the body makes of that.
 */
export function retry<T>(
  body: (attempt: number) => Steps<T> | PromiseLike<T> | T,
  options?: RetryOptions | null,
): Coroutine<T> {
  return withBody("retry", attemptUntilDone(body, planOf(options ?? {})));
}
