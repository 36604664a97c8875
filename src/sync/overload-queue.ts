/**
 * The queue for a scarce resource, under `Limiter` and the instrumented pools. It only chooses who is next.
 *
 * While the oldest has waited for less than 100 ms, that one is next. Otherwise the queue is overloaded, and takes:
 *
 * 1. a waiter with no deadline whose turn has come: it is the oldest, or as many have been served as were ahead of it;
 * 2. the oldest waiter whose nearest deadline is that of a request which has held the resource;
 * 3. the newest waiter with such a deadline further out, as a request's second attempt has. The nearer, the sooner;
 * 4. the newest of the rest.
 *
 * Step 3 is apart from step 2 because a deadline further out may also be one around many requests. Those are then all
 * alike, and the newest must go first. Waiters with the same nearest deadline keep their order among themselves.
 *
 * Two exceptions keep that order from failing callers whom first in, first out would serve in time:
 *
 * - A fixed number of workers keeps a queue long without overloading it, and the newest would be served for ever. So the
 *   oldest goes if it has half of its time left, and twice as many have been served since it came as have waited at once.
 *   A queue that is truly overloaded grows too fast for that, or its oldest is soon too old.
 * - A long job with many waiters would shut out every new request. So one that first held the resource a second ago, and
 *   has more time left than whoever is next after it, takes turns with them.
 *
 * There is no mode to enter or leave, so none that can flap. Under steady overload the waiters that are passed over stay
 * until their deadlines, and keep the oldest old. When the load drops they are served or expire, and the order is back.
 *
 * A waiter whose deadline has passed comes after all the others. Every operation takes constant time, amortised.
 */
import { Chain, type Link } from "../base/chain.ts";
import { waiterRejected } from "../base/channels.ts";
import type { CancelReason } from "../base/errors.ts";
import { outsideScopes } from "../core/current.ts";
import type { Scope } from "../core/scope.ts";
import { MOST_DEADLINES, type Ticket } from "./ticket.ts";

/** In seconds. */
const OVERLOADED_AFTER = 0.1;
const LONG_JOB_AFTER = 1;

// A rank below these is the index, in `ticket.requests`, of the first that has held the resource.
const NEW = MOST_DEADLINES;
const NO_DEADLINE = NEW + 1;
const LATE = NEW + 2;

/** A waiter's link in a list that is in order of arrival. */
interface Arrival<Item> extends Link<Arrival<Item>> {
  readonly entry: Entry<Item>;
}

/** A waiter. Its own links are those in the list of its rank. */
export class Entry<Item> implements Link<Entry<Item>> {
  older: Entry<Item> | undefined = undefined;
  newer: Entry<Item> | undefined = undefined;
  readonly amongAll: Arrival<Item> = { older: undefined, newer: undefined, entry: this };
  readonly amongInTime: Arrival<Item> = { older: undefined, newer: undefined, entry: this };
  /** `undefined` once it has left. */
  rank: number | undefined = undefined;
  readonly item: Item;
  readonly ticket: Ticket;
  /** How many the queue had served when it came. */
  readonly servedBefore: number;
  /** How many were waiting then. */
  readonly ahead: number;

  constructor(item: Item, ticket: Ticket, servedBefore: number, ahead: number) {
    this.item = item;
    this.ticket = ticket;
    this.servedBefore = servedBefore;
    this.ahead = ahead;
  }
}

export class OverloadQueue<Item> {
  readonly #name: string;
  readonly #all = new Chain<Arrival<Item>>();
  /** The same, less those of the rank `LATE`. */
  readonly #inTime = new Chain<Arrival<Item>>();
  readonly #ranks = Array.from({ length: LATE + 1 }, () => new Chain<Entry<Item>>());
  /** The requests that have held the resource, each with the ticket on which it first did. */
  readonly #holders = new WeakMap<Scope, Ticket>();
  /** The waiters of each request that has not, oldest first. They move up together when it does. */
  readonly #waitersOf = new Map<Scope, Set<Entry<Item>>>();
  #served = 0;
  /** Since it was last empty. */
  #mostWaiting = 0;
  #rankLastServed: number | undefined = undefined;

  /** `name` is for the diagnostics channel. */
  constructor(name: string) {
    this.#name = name;
  }

  get size(): number {
    return this.#all.size;
  }

  get oldest(): Entry<Item> | undefined {
    return this.#all.first?.entry;
  }

  /** Oldest first. */
  *[Symbol.iterator](): Iterator<Entry<Item>> {
    for (let arrival = this.#all.first; arrival !== undefined; arrival = arrival.newer) yield arrival.entry;
  }

  add(item: Item, ticket: Ticket): Entry<Item> {
    const entry = new Entry(item, ticket, this.#served, this.size);
    this.#mostWaiting = this.size === 0 ? 1 : Math.max(this.#mostWaiting, this.size + 1);
    this.#all.add(entry.amongAll);
    this.#inTime.add(entry.amongInTime);
    const { requests } = ticket;
    const held = requests.findIndex((request) => this.#holders.has(request));
    if (held !== 0 && !ticket.hasDeadline()) return this.#move(entry, NO_DEADLINE);
    for (const request of held < 0 ? requests : requests.slice(0, held)) {
      this.#waitersOf.set(request, (this.#waitersOf.get(request) ?? new Set<Entry<Item>>()).add(entry));
    }
    return this.#move(entry, held < 0 ? NEW : held);
  }

  /** Who is next. It is one whose ticket `isLate` only if no other is waiting. */
  next(): Entry<Item> | undefined {
    const late = this.#ranks[LATE]!;
    // Its cancellation has not come after all.
    if (late.first?.ticket.isLate() === false) return late.first;
    for (let entry = this.#choose(); entry !== undefined; entry = this.#choose()) {
      if (!entry.ticket.isLate()) return entry;
      this.#inTime.delete(entry.amongInTime);
      this.#move(entry, LATE);
    }
    return late.first;
  }

  /** The waiter leaves with the resource. */
  serve(entry: Entry<Item>): void {
    this.#rankLastServed = entry.rank;
    this.delete(entry);
    this.#served++;
    this.noteHolder(entry.ticket);
  }

  /** For a caller that has got the resource, with or without a wait. */
  noteHolder(ticket: Ticket): void {
    for (const request of ticket.requests) {
      if (this.#holders.has(request)) continue;
      this.#holders.set(request, ticket);
      const waiters = this.#waitersOf.get(request);
      if (waiters === undefined) continue;
      this.#waitersOf.delete(request);
      for (const entry of waiters) {
        const rank = entry.ticket.requests.indexOf(request);
        if (rank < entry.rank! && entry.rank !== LATE) this.#move(entry, rank);
      }
    }
  }

  /** Gives false if it had left already. */
  delete(entry: Entry<Item>): boolean {
    if (entry.rank === undefined) return false;
    this.#ranks[entry.rank]!.delete(entry);
    this.#all.delete(entry.amongAll);
    this.#inTime.delete(entry.amongInTime);
    entry.rank = undefined;
    for (const request of entry.ticket.requests) {
      const waiters = this.#waitersOf.get(request);
      if (waiters?.delete(entry) === true && waiters.size === 0) this.#waitersOf.delete(request);
    }
    return true;
  }

  /** Tells subscribers of a caller that goes without the resource. It must not be in the queue. */
  reportRejection(ticket: Ticket, reason: "full" | CancelReason): void {
    if (!waiterRejected.hasSubscribers) return;
    const waited = reason === "full" ? 0 : ticket.waited();
    outsideScopes(() => waiterRejected.publish({ queue: this.#name, reason, waited, waiting: this.size }));
  }

  #move(entry: Entry<Item>, rank: number): Entry<Item> {
    if (entry.rank !== undefined) this.#ranks[entry.rank]!.delete(entry);
    this.#ranks[(entry.rank = rank)]!.add(entry);
    return entry;
  }

  /** Of those who are not known to be late. */
  #choose(): Entry<Item> | undefined {
    const oldest = this.#inTime.first?.entry;
    if (oldest === undefined) return undefined;
    if (!oldest.ticket.hasWaited(OVERLOADED_AFTER) || !oldest.ticket.hasDeadline()) return oldest;
    if (this.#servedSince(oldest) >= 2 * this.#mostWaiting && oldest.ticket.hasHalfItsTime()) return oldest;
    const withoutDeadline = this.#ranks[NO_DEADLINE]!.first;
    if (withoutDeadline !== undefined && this.#servedSince(withoutDeadline) >= withoutDeadline.ahead)
      return withoutDeadline;
    const best = this.#bestFrom(0);
    if (best === undefined || best.rank !== this.#rankLastServed) return best ?? withoutDeadline;
    const rival = this.#bestFrom(best.rank! + 1);
    return rival !== undefined && this.#isLongJob(best, rival) ? rival : best;
  }

  #servedSince(entry: Entry<Item>): number {
    return this.#served - entry.servedBefore;
  }

  /** Steps 2 to 4, from this rank on. */
  #bestFrom(highest: number): Entry<Item> | undefined {
    for (let rank = highest; rank <= NEW; rank++) {
      const { first: oldest, last: newest } = this.#ranks[rank]!;
      if (newest === undefined) continue;
      if (rank === 0) return oldest;
      const [first] = this.#waitersOf.get(newest.ticket.requests[0]!) ?? [];
      return first?.rank === rank ? first : newest;
    }
    return undefined;
  }

  #isLongJob({ ticket, rank }: Entry<Item>, rival: Entry<Item>): boolean {
    const request = ticket.requests[rank!]!;
    const rivalsDeadline = rival.ticket.requests.at(-1)!.deadline();
    return request.deadline() > rivalsDeadline && this.#holders.get(request)!.hasWaited(LONG_JOB_AFTER);
  }
}
