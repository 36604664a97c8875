/** What an `OverloadQueue` knows of a caller: when it came, which request it is part of, and whether it still has time. */
import { nearestDeadline } from "../core/cancellation/deadline.ts";
import { inheritedScope } from "../core/current.ts";
import type { Scope } from "../core/scope.ts";
import { type Clock, realTime } from "../scheduler/clock.ts";

/** How many deadlines around a caller are looked at: an attempt's, its request's, and one around many requests. */
export const MOST_DEADLINES = 3;

/**
 * Seconds for which a waiter whose deadline has passed is kept from the resource. Its cancellation normally comes at
 * once. But a group passes one on only when its body has ended, and that body may need the waiter's result.
 */
export const LATE_FOR = 0.1;

const REAL_CLOCK: Pick<Clock, "now"> = { now: realTime };

function deadlinesAround(scope: Scope | undefined): Scope[] {
  const found: Scope[] = [];
  for (let from = scope?.nearestOpen(); from !== undefined && found.length < MOST_DEADLINES;) {
    const owner = nearestDeadline(from);
    if (owner === undefined) break;
    found.push(owner);
    from = owner.holder?.nearestOpen();
  }
  return found;
}

export class Ticket {
  /** The scopes that own the deadlines around the caller, nearest first. Each may stand for its request. */
  readonly requests: readonly Scope[];
  readonly #scope: Scope | undefined;
  readonly #clock: Pick<Clock, "now">;
  readonly #since: number;
  /** The owner of a deadline that had expired before the caller came, which is therefore cleaning up. */
  readonly #expired: Scope | undefined;
  #lateUntil: number | undefined = undefined;

  /** With no `scope`, it is the ticket of a caller that nothing can cancel. */
  constructor(scope: Scope | undefined) {
    this.#scope = scope;
    this.#clock = (scope ?? inheritedScope())?.loop.scheduler.clock ?? REAL_CLOCK;
    this.#since = this.#clock.now();
    this.requests = deadlinesAround(scope);
    const nearest = this.requests[0];
    this.#expired = nearest?.cancellation !== undefined && nearest.deadline() <= this.#since ? nearest : undefined;
  }

  /** In seconds. */
  waited(): number {
    return this.#clock.now() - this.#since;
  }

  hasWaited(seconds: number): boolean {
    return this.#clock.now() >= this.#since + seconds;
  }

  /** Of the time that it had when it came. */
  hasHalfItsTime(): boolean {
    return this.#clock.now() <= (this.#since + (this.#nearest()?.deadline() ?? Infinity)) / 2;
  }

  /** Whether something will end the wait if the resource never comes. A deadline can be moved, or its block can end. */
  hasDeadline(): boolean {
    const owner = this.#nearest();
    if (owner === undefined) return false;
    if (owner === this.#expired) return Number.isFinite(owner.cancellation?.cause.grace);
    return this.#lateUntil === undefined || this.#clock.now() < this.#lateUntil;
  }

  /** Whether its deadline has passed, and its cancellation is on the way. That ends `LATE_FOR` after it is first seen. */
  isLate(): boolean {
    const owner = this.#nearest();
    if (owner === undefined || owner === this.#expired) return false;
    const now = this.#clock.now();
    return owner.deadline() <= now && now < (this.#lateUntil ??= now + LATE_FOR);
  }

  #nearest(): Scope | undefined {
    const scope = this.#scope?.nearestOpen();
    return scope && nearestDeadline(scope);
  }
}
