/** Sees every statement of a connection on which one has been stopped, whoever sends it. Others have no guard. */
import { endingOf, FAILING_STATEMENT, failOnSuccess, rollbackFor, rolledBackError } from "../transaction.ts";
import type { Connection, Exchange, Query4 } from "./internals.ts";
import { ownerOf } from "./internals.ts";

const guards = new WeakMap<Connection, Guard>();

export function guardOf(connection: Connection): Guard {
  let guard = guards.get(connection);
  if (guard === undefined) guards.set(connection, (guard = new Guard(connection)));
  return guard;
}

/** Makes an exchange that is waiting fail with `error` in its turn. */
export function neverWrite(exchange: Exchange, error: Error): void {
  exchange.write = () => {
    throw error;
  };
}

class Guard {
  readonly #connection: Connection;
  readonly #replacements = new WeakMap<Query4, string>();
  #isSpoilt = false;

  constructor(connection: Connection) {
    this.#connection = connection;
    const { send, simple, batch } = connection;
    const guarded = <Args extends unknown[]>(pass: (query: Query4, ...args: Args) => void) => {
      return (query: Query4, ...args: Args): void => {
        const text = this.#replacementOf(query);
        if (text === undefined) return pass(query, ...args);
        query.streaming = false;
        simple(query, text);
      };
    };
    Object.assign(connection, { send: guarded(send), simple: guarded(simple), batch: guarded(batch) });
  }

  /** `text` is sent in place of the query, which is about to be given to the connection. */
  replace(query: Query4, text: string): this {
    this.#replacements.set(query, text);
    return this;
  }

  /** Spoils the transaction that is open before this place in the connection's queue, by default its end. */
  spoil(place: number = this.#connection.pending.length): void {
    for (const exchange of this.#connection.pending.slice(place)) {
      const query = ownerOf(exchange);
      const ending = query === null ? undefined : endingOf(query);
      // That leaves the transaction aborted. It is still spoilt, and its connection is closed if it is released so.
      if (ending === "commit") neverWrite(exchange, rolledBackError());
      else if (ending !== undefined) return;
    }
    this.#isSpoilt = true;
  }

  #replacementOf(query: Query4): string | undefined {
    const replacement = this.#replacements.get(query);
    if (replacement === FAILING_STATEMENT || !this.#isSpoilt) return replacement;
    const { status, sent, pending } = this.#connection;
    const wasNone = status === "I" && sent.length + pending.length === 0;
    const ending = wasNone ? "rollback" : endingOf(query);
    if (ending !== undefined) this.#isSpoilt = false;
    if (ending !== "commit" || replacement !== undefined) return replacement;
    failOnSuccess(query, rolledBackError());
    return rollbackFor(query);
  }
}
