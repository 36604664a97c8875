declare const suspension: unique symbol;
/** What library calls yield to the loop. Only `yield*` makes one. */
export interface Suspension {
  readonly [suspension]: true;
}

/** The generator of a generator-style task or coroutine that gives `T`. */
export type Steps<T> = Generator<Suspension, T, unknown>;
