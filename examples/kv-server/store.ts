import { Future, getRunningLoop, type TimerHandle } from "asyncio-ts";
import { ReplyError } from "./resp.ts";

/** A list keeps its head last, where pushing and popping are cheap. */
type Value = Buffer | Buffer[];

export class Store {
  readonly #entries = new Map<string, { value: Value; expiry?: TimerHandle }>();
  /** For each key, the clients blocked on it, longest waiting first. */
  readonly #blocked = new Map<string, Set<Future<void>>>();

  string(key: string): Buffer | undefined {
    const value = this.#entries.get(key)?.value;
    if (Array.isArray(value)) throw wrongType();
    return value;
  }

  /** With "keep", the key expires when it would have anyway. */
  set(key: string, value: Value, lifetime?: number | "keep"): void {
    const kept = lifetime === "keep" ? this.#entries.get(key)?.expiry : undefined;
    if (lifetime !== "keep") this.delete(key);
    const expiry = typeof lifetime === "number" ? getRunningLoop().callLater(lifetime, () => this.delete(key)) : kept;
    this.#entries.set(key, { value, expiry });
  }

  delete(key: string): boolean {
    this.#entries.get(key)?.expiry?.cancel();
    return this.#entries.delete(key);
  }

  push(key: string, items: Buffer[]): number {
    const list = this.#list(key) ?? [];
    const length = list.push(...items);
    this.set(key, list, "keep");
    for (const client of this.#blocked.get(key) ?? []) if (!client.done()) client.setResult();
    return length;
  }

  /** Waits for an item on any of the keys. The item is taken only at the end, so a cancelled wait loses none. */
  async pop(keys: string[]): Promise<[key: string, item: Buffer]> {
    for (;;) {
      for (const key of keys) {
        const list = this.#list(key);
        if (list?.length === 1) this.delete(key);
        if (list !== undefined) return [key, list.pop()!];
      }
      const pushed = new Future<void>();
      for (const key of keys) this.#blocked.set(key, (this.#blocked.get(key) ?? new Set()).add(pushed));
      try {
        await pushed;
      } finally {
        for (const key of keys) {
          this.#blocked.get(key)?.delete(pushed);
          if (this.#blocked.get(key)?.size === 0) this.#blocked.delete(key);
        }
      }
    }
  }

  #list(key: string): Buffer[] | undefined {
    const value = this.#entries.get(key)?.value;
    if (value !== undefined && !Array.isArray(value)) throw wrongType();
    return value;
  }
}

function wrongType(): ReplyError {
  return new ReplyError("WRONGTYPE the key holds another kind of value");
}
