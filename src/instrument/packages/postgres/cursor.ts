/** Between two fetches a cursor has nothing running at the server. It is ended by failing the function that takes its rows. */
import { inCallersScope, outsideScopes } from "../../base/scopes.ts";
import type { Query, Rows } from "./query.ts";

export interface CursorOwner {
  /** A fetch has ended. Gives false if the cursor must end instead of going on. */
  fetched(isLast: boolean): boolean;
  /** Gives the error with which the cursor ends. */
  abortCursor(): Error;
  /** The package has replaced the query's `resolve` and `reject`. */
  takeOverSettling(): void;
  /** Gives the error, which now reaches the caller. */
  deliver(): Error;
}

const cursors = new WeakMap<Query, Cursor>();
const iterated = new WeakSet<Query>();

export class Cursor {
  /** Whether the server has sent any rows. */
  hasRows = false;
  /** Whether the program has rows that it has not finished with. */
  isBetweenFetches = false;
  /** Whether an error would reach the program now. An iterator's would not until `next` is called. */
  isAwaited = true;
  readonly #query: Query;
  readonly #owner: CursorOwner;
  #stopped = false;
  #aborted = false;
  #abandonRows: (() => void) | undefined = undefined;

  constructor(query: Query, owner: CursorOwner) {
    this.#query = query;
    this.#owner = owner;
    cursors.set(query, this);
    this.#takeOverRows();
  }

  /** A callback is waited for, since it is the caller's own code. An iterator may never be asked again. */
  stopBetweenFetches(): void {
    this.#stopped = true;
    this.#abandonRows?.();
  }

  /** The package's iterator takes a cursor that has failed between two calls for one that is complete. */
  next<Result>(next: () => Result): Result | Promise<never> {
    if (this.#aborted && !this.isAwaited) {
      this.isAwaited = true;
      return Promise.reject(this.#owner.deliver());
    }
    this.isAwaited = true;
    const before = this.#query.cursorFn;
    const result = next();
    if (this.#query.cursorFn !== before) this.#takeOverRows();
    this.#owner.takeOverSettling();
    return result;
  }

  #takeOverRows(): void {
    const take = this.#query.cursorFn!;
    // The callback may give a Coroutine, which belongs to the scope that waits for it.
    const handOver = inCallersScope((rows: Rows, isLast: boolean) =>
      isLast ? Promise.resolve(take(rows)) : this.#handOver(take, rows),
    );
    this.#query.cursorFn = (rows) => {
      const isLast = typeof rows.command === "string";
      this.hasRows = true;
      const mayGoOn = this.#owner.fetched(isLast);
      return isLast || mayGoOn ? handOver(rows, isLast) : Promise.reject(this.#abort());
    };
  }

  async #handOver(take: (rows: Rows) => unknown, rows: Rows): Promise<unknown> {
    this.isBetweenFetches = true;
    try {
      const answer = await (iterated.has(this.#query) ? this.#untilStopped(take(rows)) : take(rows));
      if (this.#stopped) throw outsideScopes(() => this.#abort());
      return answer;
    } finally {
      this.isBetweenFetches = false;
      this.#abandonRows = undefined;
    }
  }

  #untilStopped(asked: unknown): Promise<unknown> {
    this.isAwaited = false;
    return new Promise((resolve, reject) => {
      this.#abandonRows = () => resolve(undefined);
      Promise.resolve(asked).then(resolve, reject);
    });
  }

  #abort(): Error {
    this.#aborted = true;
    return this.#owner.abortCursor();
  }
}

/** Wraps what `query.cursor()` gives when it has no callback. */
export function watchIterator(query: Query, iterable: AsyncIterable<unknown>): AsyncIterable<unknown> {
  iterated.add(query);
  return {
    [Symbol.asyncIterator]() {
      const iterator = iterable[Symbol.asyncIterator]();
      const next = (): Promise<IteratorResult<unknown>> => iterator.next();
      return { ...iterator, next: () => cursors.get(query)?.next(next) ?? next() };
    },
  };
}
