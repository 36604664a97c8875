import type { Query } from "./query.ts";

/**
 * A statement of this library's, made like the query `model`, to be given straight to a connection.
 * `answer` gives the first value of its result as text, and need not be awaited.
 */
export function ownQuery(model: Query, text: string): { query: Query; answer: Promise<string> } {
  const Class = model.constructor as new (strings: string[], args: unknown[], handler: unknown) => Query;
  const query = new Class([text], [], model.handler);
  const answer = new Promise<string>((resolve, reject) => {
    const read = (rows: unknown): void => resolve(String((rows as unknown[][])[0]?.[0]));
    Object.assign(query, { resolve: read, reject, options: { simple: true }, executed: true, isRaw: true });
  });
  answer.catch(() => {});
  forgetOrigin(query);
  return { query, answer };
}

/** Version 3 keeps the `origin` of each query that fails in a table that only grows. */
export function forgetOrigin(query: Query): void {
  Object.defineProperty(query, "origin", { value: "", configurable: true });
}
