/** One wait for a pool's connection, by a caller that can be cancelled. */
import type { EventEmitter } from "node:events";
import { clearTimeout, setImmediate, setTimeout } from "../../base/real-timers.ts";
import type { Entry, OverloadQueue } from "../../sync/overload-queue.ts";
import { LATE_FOR, type Ticket } from "../../sync/ticket.ts";
import type { Call } from "../base/call.ts";
import { outsideScopes } from "../base/scopes.ts";

function ignore(): void {}

export class PoolWait<Item> {
  readonly ticket: Ticket;
  readonly #call: Call;
  #queue: OverloadQueue<Item> | undefined = undefined;
  #entry: Entry<Item> | undefined = undefined;
  /** Set while a connection is kept back from the caller. */
  #giveBack: (() => void) | undefined = undefined;

  constructor(call: Call) {
    this.#call = call;
    this.ticket = call.ticket();
  }

  asks(queue: OverloadQueue<Item>): void {
    this.#queue = queue;
  }

  join(item: Item): Entry<Item> {
    return (this.#entry = this.#queue!.add(item, this.ticket));
  }

  /**
   * The pool has given it `connection`. Calls `use`, or `release` if the call has been stopped. If the deadline has passed
   * and its timer has not fired yet, the connection is kept back until that happens, so that nothing is sent.
   */
  receive(connection: unknown, use: () => void, release: () => void = ignore): void {
    if (this.#call.stopped) return release();
    this.#queue?.noteHolder(this.ticket);
    if (!this.ticket.isLate()) return use();
    // A pool does not listen to a connection that it has handed out. If it breaks, its next statement fails.
    const emitter = connection as Partial<EventEmitter> | undefined;
    const end = (then: () => void): void => {
      if (this.#giveBack === undefined) return;
      this.#giveBack = undefined;
      clearTimeout(timer);
      emitter?.off?.("error", ignore);
      then();
    };
    emitter?.on?.("error", ignore);
    // After a long stall both timers are due, and the deadline's must come first.
    const timer = outsideScopes(() => setTimeout(() => setImmediate(end, use), LATE_FOR * 1000));
    this.#giveBack = () => end(release);
  }

  /** The call has been stopped. Gives its item, if that was still in the queue. */
  leave(): Item | undefined {
    const entry = this.#entry;
    const wasQueued = entry !== undefined && this.#queue!.delete(entry);
    this.#queue?.reportRejection(this.ticket, this.#call.reason);
    this.#giveBack?.();
    return wasQueued ? entry.item : undefined;
  }
}
