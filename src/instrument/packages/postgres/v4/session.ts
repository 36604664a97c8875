import type { Backend } from "../../../sql/postgresql-cancel.ts";
import type { Session } from "../driver.ts";
import { ownQuery } from "../own-query.ts";
import { observeSockets } from "../reach.ts";
import { type Place, routeOf } from "../route.ts";
import type { Connection, Query4 } from "./internals.ts";

const backends = new WeakMap<Connection, Backend>();

function socketOf(connection: Connection): Place["socket"] {
  let found: Place["socket"];
  const stopObserving = observeSockets("ref", (socket) => ((found = socket), false));
  try {
    connection.ref();
  } finally {
    stopObserving();
  }
  return found;
}

/** Writes a statement to a connection that is held, ahead of those that wait. */
function selectAhead(connection: Connection, model: Query4, text: string): Promise<string> {
  const { query, answer } = ownQuery(model, text);
  const { pending, cancelling } = connection;
  const waiting = pending.splice(0);
  connection.cancelling = 0;
  connection.simple(query as Query4, text);
  connection.cancelling = cancelling;
  for (const exchange of waiting) pending.push(exchange);
  return answer;
}

function backendOf(connection: Connection, query: Query4): Backend {
  const { options } = query.handler;
  // With its own way of opening connections, the pool's host and port may mean nothing.
  const [host, port] = options.open === undefined ? [connection.host ?? undefined, connection.port] : [];
  const model = ownQuery(query, "").query as Query4;
  // The caller's handler would keep its transaction alive for as long as the connection.
  model.handler = Object.assign(() => {}, { options, cancel() {} });
  return {
    route: routeOf(options, { host, port, socket: socketOf(connection) }),
    processId: connection.backend.pid,
    secretKey: connection.backend.secret,
    selectText: (text) => selectAhead(connection, model, text),
  };
}

export class Session4 implements Session {
  readonly backend: Backend;
  readonly isOnlyOne: boolean;
  readonly #connection: Connection;
  readonly #query: Query4;

  constructor(connection: Connection, query: Query4) {
    this.#connection = connection;
    this.#query = query;
    this.isOnlyOne = query.handler.options.max === 1;
    this.backend = backends.get(connection) ?? backendOf(connection, query);
    backends.set(connection, this.backend);
  }

  /** A connection that closes is never opened again, and its statement fails, so nobody needs to be told. */
  hold(): void {
    this.#connection.cancelling++;
  }

  release(): void {
    const connection = this.#connection;
    connection.cancelling--;
    if (connection.closed !== null || connection.closing) return;
    // The package writes what waits as this is queued, and offers the connection to the pool when it is answered.
    connection.simple(ownQuery(this.#query, "").query as Query4, "");
  }

  retire(): void {
    this.#connection.retiring = true;
  }

  discard(): void {
    this.#connection.destroy();
  }
}
