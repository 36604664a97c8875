/** What a caller or worker tells the loop's exception handler about Redis. Each thing is said once, not for each job. */
import { clearTimeout, setTimeout } from "../base/real-timers.ts";
import { realTime } from "../scheduler/clock.ts";
import type { Target } from "./target.ts";

export type Report = (message: string, ...exception: [unknown?]) => void;

/** Seconds for which the first connection may stay silent, and for which an outage goes unreported. */
export const OUTAGE_SECONDS = 5;
/** Seconds for which an error that has been reported is not reported again. */
const REPEAT_SECONDS = 60;

/** BullMQ's ways to say that a job is gone, or is no longer this worker's. It says up to three for each such job. */
const JOB_LOST =
  /^(Missing (key|lock)|Lock mismatch|could not renew lock) for job |^Job \S+ is not in the active state/;
const JOBS_LOST =
  "Redis no longer counts some jobs as this worker's, as can happen after a restart or an outage; " +
  "those that still run are cancelled";

export type OutageCause = "disconnected" | "refusing";

export class ErrorReporter {
  readonly #target: Target;
  readonly #report: Report;
  readonly #causes = new Set<OutageCause>();
  /** When each error was reported, the earliest first. */
  readonly #reported = new Map<string, number>();
  #outage: NodeJS.Timeout | undefined;
  #reason: unknown = new Error("the connection was closed");

  constructor(target: Target, report: Report) {
    this.#target = target;
    this.#report = report;
  }

  reportError(error: unknown): void {
    const failure = this.#target.failure("trouble with", error);
    const lost = JOB_LOST.test(String((error as Error).message));
    const [subject, now] = [lost ? JOBS_LOST : failure.message, realTime()];
    for (const [each, time] of this.#reported) {
      if (now - time < REPEAT_SECONDS) break;
      this.#reported.delete(each);
    }
    if (this.#reported.has(subject)) return;
    this.#reported.set(subject, now);
    this.#report(lost ? JOBS_LOST : "BullMQ reported an error", failure);
  }

  /** The report of an outage gives the last of these. */
  explainOutage(reason: unknown): void {
    this.#reason = reason;
  }

  /** An outage lasts for as long as it has any cause. */
  outageBegan(cause: OutageCause): void {
    this.#causes.add(cause);
    this.#outage ??= setTimeout(() => {
      const failure = this.#target.failure("cannot reach", this.#reason);
      this.#report(`Redis has been away for ${OUTAGE_SECONDS} s; jobs wait until it is back`, failure);
    }, OUTAGE_SECONDS * 1000);
  }

  outageEnded(cause: OutageCause): void {
    this.#causes.delete(cause);
    if (this.#causes.size === 0) this.close();
  }

  close(): void {
    clearTimeout(this.#outage);
    this.#outage = undefined;
  }
}
