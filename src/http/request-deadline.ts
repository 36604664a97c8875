/**
 * The `timeout` of one request. It fires at the deadline, and once more at the end of the grace.
 *
 * It applies until the handler's answer is whole, even if the client has left: the handler's work is still to be stopped.
 */
import { deadlineExpired } from "../base/channels.ts";
import { formatSeconds } from "../base/duration.ts";
import type { Cause } from "../core/cancellation/cause.ts";
import { absorbUnhandledCancellations } from "../core/cancellation/unhandled.ts";
import type { Scope } from "../core/scope.ts";
import type { Timer } from "../scheduler/timer-heap.ts";
import type { Exchange } from "./exchange.ts";

export interface DeadlineOwner {
  readonly scope: Scope;
  /** Its deadline has come, and the client must be told. */
  timedOut(): void;
  /** Schedules a check of whether the task can end. */
  review(): void;
}

export class RequestDeadline implements Timer {
  /** When it fires next. */
  deadline: number;
  serial = 0;
  heapIndex = -1;
  readonly #owner: DeadlineOwner;
  readonly #when: number;
  readonly #seconds: number;
  readonly #grace: number;
  /** Until the deadline. */
  #exchange: Exchange | undefined;
  /** What the program was given as the request. Until the deadline too. */
  #request: unknown;
  #cause: Cause | undefined = undefined;
  #stopped = false;

  constructor(owner: DeadlineOwner, exchange: Exchange, request: unknown, now: number, seconds: number, grace: number) {
    this.#owner = owner;
    this.#exchange = exchange;
    this.#request = request;
    this.deadline = this.#when = now + seconds;
    this.#seconds = seconds;
    this.#grace = grace;
    owner.scope.loop.scheduler.addTimer(this);
  }

  /** On the loop's clock, or `Infinity` if it no longer applies. */
  get when(): number {
    return this.expired || (!this.#stopped && !this.#exchange!.answeredByHandler) ? this.#when : Infinity;
  }

  get expired(): boolean {
    return this.#cause !== undefined;
  }

  /** Whether it has yet to fire for the last time. */
  get running(): boolean {
    return !this.#stopped;
  }

  expireIfDue(): void {
    const { scheduler } = this.#owner.scope.loop;
    if (this.expired || scheduler.clock.now() <= this.when) return;
    scheduler.removeTimer(this);
    this.run();
  }

  stop(): void {
    if (this.#stopped) return;
    this.#stopped = true;
    this.#exchange = this.#request = undefined;
    this.#owner.scope.loop.scheduler.removeTimer(this);
  }

  run(): void {
    const { scope } = this.#owner;
    // The scheduler may have taken it for this turn before it was stopped, or fired by `expireIfDue`.
    if (this.#stopped || scope.loop.scheduler.clock.now() < this.deadline) return;
    if (this.#cause !== undefined) {
      this.stop();
      return this.#cancel({ ...this.#cause, overdue: true });
    }
    if (this.#exchange!.answeredByHandler) return this.stop();
    const request = this.#request;
    const cause = (this.#cause = scope.newCause("timeout", this.#grace));
    this.#exchange = this.#request = undefined;
    this.deadline = cause.at + this.#grace;
    if (this.deadline < Infinity) scope.loop.scheduler.addTimer(this);
    scope.loop.observer?.timedOut(scope.label(), this.#seconds);
    this.#owner.timedOut();
    this.#cancel(cause);
    if (deadlineExpired.hasSubscribers) deadlineExpired.publish({ name: undefined, timeout: this.#seconds, request });
  }

  #cancel(cause: Cause): void {
    // Listeners that took the signal reject with no wait of the library's involved.
    absorbUnhandledCancellations();
    this.#owner.scope.cancelFor(cause, `the request timed out after ${formatSeconds(this.#seconds)}`);
    this.#owner.review();
  }
}
