import { deadlineExpired } from "../base/channels.ts";
import type { Cause } from "../core/cancellation/cause.ts";
import { whenQuiet } from "../core/cancellation/quiet.ts";
import { WaitLocation } from "../core/reports/wait-location.ts";
import type { Timer } from "../scheduler/timer-heap.ts";
import { BlockScope } from "./block-scope.ts";

export interface TimeoutSettings {
  readonly name: string | undefined;
  /** In seconds. */
  readonly grace: number | undefined;
  /** The library's own limit on a wait, whose expiry is no event for the program. */
  readonly internal?: boolean;
}

interface Expiry {
  readonly cause: Cause;
  /** Where the body was waiting. */
  readonly place: WaitLocation;
  /** What a simulation has to add to the error. */
  readonly remark: string;
}

class DeadlineTimer implements Timer {
  readonly deadline: number;
  serial = 0;
  heapIndex = -1;
  readonly setAt: number;
  readonly #scope: TimeoutScope;

  constructor(scope: TimeoutScope, deadline: number, now: number) {
    this.#scope = scope;
    this.deadline = deadline;
    this.setAt = now;
    if (deadline <= now) scope.loop.scheduler.enqueue(this);
    else scope.loop.scheduler.addTimer(this);
  }

  run(): void {
    const scope = this.#scope;
    if (!scope.open || scope.driver?.parked === true) return scope.fire(this);
    // An async body may be on its way out with a result, such as a connection, that would then be dropped.
    whenQuiet(scope.loop.scheduler, (done) => (scope.fire(this), done()));
  }
}

/** The scope of a `timeout`. Its timer fires at the deadline, and once more at the end of a grace. */
export class TimeoutScope extends BlockScope {
  /** The deadline, on the loop's clock. */
  when: number | undefined = undefined;
  expiry: Expiry | undefined = undefined;
  readonly #settings: TimeoutSettings;
  #timer: DeadlineTimer | undefined = undefined;

  constructor(settings: TimeoutSettings) {
    super(settings.name === undefined ? "a timeout" : `the timeout "${settings.name}"`);
    this.#settings = settings;
  }

  schedule(when: number | undefined, now: number): void {
    this.when = when;
    this.#setTimer(when, now);
  }

  /** Without a grace, a deadline whose cancellation was taken back can do no more. */
  override deadline(): number {
    const refused = this.expiry !== undefined && this.requests === 0 && this.#settings.grace === undefined;
    return refused ? Infinity : (this.when ?? Infinity);
  }

  override expireIfDue(): void {
    const due = this.expiry === undefined && this.loop.scheduler.clock.now() > (this.when ?? Infinity);
    if (due) this.fire(this.#timer!);
  }

  fire(timer: DeadlineTimer): void {
    if (timer !== this.#timer) return;
    if (this.expiry !== undefined) return this.cancelFor({ ...this.expiry.cause, overdue: true });
    const { loop, task } = this;
    const { name, grace, internal } = this.#settings;
    const timeout = timer.deadline - timer.setAt;
    const cause = this.newCause("timeout", grace);
    const place = new WaitLocation(this);
    const remark = loop.observer?.timedOut(task?.label() ?? "a callback", timeout) ?? "";
    this.expiry = { cause, place, remark };
    this.#setTimer(Number.isFinite(grace) ? cause.at + grace! : undefined, cause.at);
    this.cancelFor(cause);
    if (deadlineExpired.hasSubscribers && internal !== true)
      deadlineExpired.publish({ name, timeout, request: undefined });
  }

  override leave(): void {
    this.#setTimer(undefined, 0);
    super.leave();
  }

  #setTimer(when: number | undefined, now: number): void {
    if (this.#timer !== undefined) this.loop.scheduler.removeTimer(this.#timer);
    this.#timer = when === undefined ? undefined : new DeadlineTimer(this, when, now);
  }
}
