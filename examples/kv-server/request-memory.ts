import { CancelledError } from "asyncio-ts";

/** One client's share of the memory that requests hold, from their first word until their reply has been sent. */
export interface Account {
  /** Counts bytes that have arrived. Throws `CancelledError` if that gets this very client evicted. */
  charge(bytes: number): void;
  /** The request is over. */
  settle(): void;
}

interface Holder {
  bytes: number;
  evict(): void;
}

/**
 * Caps the memory of all unfinished requests together. Over the cap, the client that holds most is evicted, so stalled
 * uploads cannot lock small requests out. Only bytes that have arrived count, since announcing a length costs nothing.
 */
export class RequestMemory {
  readonly #cap: number;
  readonly #holders = new Set<Holder>();
  #total = 0;

  constructor(cap: number) {
    this.#cap = cap;
  }

  /** `evict` must make the client let go of its request. */
  openAccount(evict: () => void): Account {
    const holder = { bytes: 0, evict };
    return { charge: (bytes) => this.#charge(holder, bytes), settle: () => this.#settle(holder) };
  }

  #charge(holder: Holder, bytes: number): void {
    this.#holders.add(holder);
    holder.bytes += bytes;
    this.#total += bytes;
    while (this.#total > this.#cap) {
      const largest = [...this.#holders].reduce((most, each) => (each.bytes > most.bytes ? each : most));
      this.#settle(largest);
      largest.evict();
    }
    if (!this.#holders.has(holder)) throw new CancelledError("evicted");
  }

  #settle(holder: Holder): void {
    this.#holders.delete(holder);
    this.#total -= holder.bytes;
    holder.bytes = 0;
  }
}
