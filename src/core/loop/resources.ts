import { type CallSite, creationSites } from "../reports/call-site.ts";
import type { Steps } from "../steps.ts";

/** A server, transport, child or executor that its loop closes if its owner does not. */
export interface Resource {
  /** Takes no more requests, and waits for those in progress, before the loop's tasks are cancelled. */
  finishRequests?(): Steps<void>;
  /** Stops whatever makes new tasks. */
  stopAccepting?(): void;
  /** Begins to close, losing nothing. The resource calls `untrack` when it has. */
  shutDown(): void;
  /** Closes now, with no help from the loop. */
  destroy(): void;
  /** Kills what would outlive this process, which is about to end under `run()`. */
  killAtExit?(): void;
  /** Whether debug mode should report it when the loop has to close it. */
  leftOpen(): boolean;
  /** Whether it stays real in a simulation, so that closing it takes real time. */
  readonly outside?: boolean;
  /** Keeps `addReader` away from descriptors that the library is using. */
  ownsDescriptor?(fd: number): boolean;
  toString(): string;
}

/** What a loop offers for reporting a resource that was left open. */
interface ReportingLoop {
  readonly debugger: { usersSite(): CallSite } | undefined;
  readonly facade: { callExceptionHandler(context: { message: string; transport: Resource }): void };
}

/** The resources that are open on one loop. */
export class Resources implements Iterable<Resource> {
  readonly #loop: ReportingLoop;
  readonly #open = new Set<Resource>();
  #onAllClosed: (() => void) | undefined;

  constructor(loop: ReportingLoop) {
    this.#loop = loop;
  }

  get size(): number {
    return this.#open.size;
  }

  /** Whether `shutDownAll` has been called. */
  get shuttingDown(): boolean {
    return this.#onAllClosed !== undefined;
  }

  has(resource: Resource): boolean {
    return this.#open.has(resource);
  }

  [Symbol.iterator](): Iterator<Resource> {
    return this.#open.values();
  }

  track(resource: Resource): void {
    this.#open.add(resource);
    if (this.#loop.debugger !== undefined) creationSites.set(resource, this.#loop.debugger.usersSite());
  }

  untrack(resource: Resource): void {
    if (this.#open.delete(resource) && this.#open.size === 0) this.#onAllClosed?.();
  }

  reportIfLeftOpen(resource: Resource): void {
    if (this.#loop.debugger === undefined || !resource.leftOpen()) return;
    const message = `${resource.toString()} was left open: close it, or declare it with await using`;
    this.#loop.facade.callExceptionHandler({ message, transport: resource });
  }

  /** Has each begin to close, and calls back when the last one has. With none open, it never calls. */
  shutDownAll(onAllClosed: () => void): void {
    for (const resource of this.#open) this.reportIfLeftOpen(resource);
    this.#onAllClosed = onAllClosed;
    for (const resource of [...this.#open]) resource.shutDown();
  }

  destroyAll(): void {
    for (const resource of this.#open) this.reportIfLeftOpen(resource);
    for (const resource of this.#open) resource.destroy();
    this.#open.clear();
  }
}
