import { Wait } from "./coroutine.ts";
import type { Future } from "./future.ts";
import { PARK, type Polled, type Strand } from "./strand.ts";

/** A wait for one waiter and one signal: lighter than a future, and it can describe what is waited for. */
export class Latch extends Wait<void> {
  readonly #describe: () => string;
  readonly #dependencies: Iterable<Future<unknown>>;
  #strand: Strand | undefined;
  #open = false;

  constructor(describe: () => string, dependencies: Iterable<Future<unknown>> = []) {
    super();
    this.#describe = describe;
    this.#dependencies = dependencies;
  }

  open(): void {
    this.#open = true;
    this.#strand?.wake();
    this.#strand = undefined;
  }

  poll(strand: Strand): Polled<void> {
    if (this.#open) return;
    this.#strand = strand;
    return PARK;
  }

  override abandon(): void {
    this.#strand = undefined;
  }

  describe(): string {
    return this.#describe();
  }

  dependencies(): Iterable<Future<unknown>> {
    return this.#dependencies;
  }
}
