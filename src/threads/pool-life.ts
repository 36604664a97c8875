import { currentScope, inheritedScope } from "../core/current.ts";
import { RuntimeError } from "../base/errors.ts";
import type { Future } from "../core/future.ts";
import { ConcurrentFuture, wrapDescribed } from "./concurrent-future.ts";
import type { ShutdownOptions } from "./executor.ts";
import type { FromWorker } from "./messages/messages.ts";
import { unpackThrown } from "./messages/thrown.ts";
import type { LoopCore } from "../core/loop/loop-core.ts";
import type { Resource } from "../core/loop/resources.ts";

export interface PoolControls {
  shutdown(options: ShutdownOptions): unknown;
  kill(): void;
}

/** What all pools share: a loop that closes them if their owner does not, and a shutdown that can be awaited. */
export class PoolLife implements Resource {
  readonly outside = true;
  readonly #name: string;
  readonly #controls: PoolControls;
  readonly #loop: LoopCore | undefined;
  readonly #waiters = new Set<ConcurrentFuture<void>>();
  #ownedByLoop = false;
  #closing = false;
  #ended = false;

  constructor(name: string, controls: PoolControls) {
    this.#name = name;
    this.#controls = controls;
    const loop = inheritedScope()?.loop;
    this.#loop = loop?.closed === false ? loop : undefined;
    this.#loop?.resources.track(this);
  }

  get closing(): boolean {
    return this.#closing;
  }

  beginClosing(): void {
    this.#closing = true;
  }

  /** The loop's default executor is its own business, so it is never reported as left open. */
  leaveToLoop(): void {
    this.#ownedByLoop = true;
  }

  requireOpen(): void {
    if (this.#closing) throw new RuntimeError(`this ${this.#name} has been shut down, so it takes no more work`);
  }

  whenEnded(wait: boolean | null | undefined): Future<void> {
    const waiter: ConcurrentFuture<void> = new ConcurrentFuture({ onCancel: () => this.#waiters.delete(waiter) });
    if (this.#ended || wait === false) waiter.setResult();
    else this.#waiters.add(waiter);
    return wrapDescribed(waiter, undefined, `a ${this.#name} to shut down`);
  }

  end(): void {
    if (this.#ended) return;
    this.#ended = true;
    for (const waiter of this.#waiters) waiter.setResult();
    this.#loop?.resources.untrack(this);
  }

  report(message: string, ...exception: [unknown?]): void {
    const loop = this.#loop?.closed === false ? this.#loop : currentScope().loop;
    loop.facade.callExceptionHandler({ message, ...(exception.length > 0 && { exception: exception[0] }) });
  }

  /** Passes on what a worker's own loop reported. */
  relay({ message, exception }: FromWorker & { kind: "report" }): void {
    const text = `${message} (in a worker of a ${this.#name})`;
    if (exception === undefined) this.report(text);
    else this.report(text, unpackThrown(exception));
  }

  shutDown(): void {
    this.#controls.shutdown({ wait: false, cancelFutures: true });
  }

  destroy(): void {
    this.#closing = true;
    this.#controls.kill();
  }

  leftOpen(): boolean {
    return !this.#closing && !this.#ownedByLoop;
  }

  toString(): string {
    return this.#name;
  }
}

/** For `await using`: a pool waits for its work, unless the code around it is being cancelled. */
export function disposalOptions(): ShutdownOptions {
  return { cancelFutures: (currentScope().nearestOpen()?.cancelling() ?? 0) > 0 };
}
