/**
 * Stands between the pool and one of its connections, and decides when each statement is written.
 *
 * The pool reopens a connection as the same object, and a lease goes on using that whoever has it by then. So a
 * connection is never closed from here while it is leased. Nor can `release()` be kept from handing it to the next
 * caller of `reserve`, so no cancel request, which might come late, is sent for a reserved connection.
 */
import type net from "node:net";
import { queueMicrotask } from "../../../../base/real-timers.ts";
import { outsideScopes } from "../../../base/scopes.ts";
import type { Backend } from "../../../sql/postgresql-cancel.ts";
import type { Session } from "../driver.ts";
import { ownQuery } from "../own-query.ts";
import { type PoolOptions, routeOf } from "../route.ts";
import { endingOf, failOnSuccess, rollbackFor, rolledBackError } from "../transaction.ts";
import type { Gate } from "./gate.ts";
import { type Connection, type Lease, type Query3, replaceText, type Reservation, TICKET } from "./internals.ts";

/** After an error, the package puts the next result's rows after a gap, until some statement has completed. */
const RESETS_ROW_COUNT = "SELECT";
const MOST_LOOKS_FOR_SOCKET = 20;

const sessions = new WeakMap<Connection, Session3>();

/** Call it while the connection is writing a query. */
export function sessionOf(connection: Connection): Session3 {
  let session = sessions.get(connection);
  if (session === undefined) sessions.set(connection, (session = new Session3(connection)));
  return session;
}

interface Waiting {
  readonly query: Query3;
  /** The lease under which it came, or `"own"` for one of this file's. */
  readonly lease: Lease | null | "own";
}

/** What lasts from one opening of the connection until it closes. */
class OpenState {
  socket: net.Socket | undefined = undefined;
  looksForSocket = 0;
  backend: Backend | undefined = undefined;
  /** Whether a statement is in flight, and whether another may be written behind it. */
  load: "idle" | "shared" | "full" = "full";
  /** The query in flight, if that can be cancelled. */
  latest: Query3 | undefined = undefined;
  /** Gets the connection when it is first idle. */
  reservation: Reservation | undefined = undefined;
  /** While it is held. */
  onClose: (() => void) | undefined = undefined;
  isSpoilt = false;
  isRetiring = false;
  isLeaseEnding = false;
  isClosing = false;
}

export class Session3 implements Session {
  readonly #connection: Connection;
  readonly #execute: Connection["execute"];
  readonly #end: Connection["end"];
  readonly #waiting: Waiting[] = [];
  #gate: Gate | undefined = undefined;
  #state = new OpenState();
  #lease: Lease | null;
  /** `reserve` reads its lease back at once, to mark it. */
  #isLeaseNew = false;
  #options: PoolOptions | undefined = undefined;
  /** What this file's own queries are made like. */
  #model: Query3 | undefined = undefined;
  /** Whether it was closed from here, and has not been opened since. */
  #wasCutOff = false;
  /** Whether the pool is dealing with that now. */
  #isBeingReplaced = false;

  constructor(connection: Connection) {
    const { execute, connect, end } = connection;
    let { onclose } = connection;
    this.#connection = connection;
    this.#execute = execute;
    this.#end = end;
    this.#lease = connection.reserved ?? null;
    this.#state.load = "shared";
    connection.execute = (query) => this.#submit(query);
    connection.connect = (first) => outsideScopes(() => connect(this.#firstQuery(first)));
    connection.end = () => (this.#gate?.flush(), end());
    const onIdle = Object.assign(() => this.#onIdle(), { release: true });
    const onClose = (error: Error): void => (this.#onClose(error), onclose?.(error));
    Object.defineProperties(connection, {
      reserved: {
        get: () => (this.#takesNextTurn() ? onIdle : this.#lease),
        set: (lease: Lease | null) => this.#setLease(lease),
      },
      onclose: { get: () => onClose, set: (listener: Connection["onclose"]) => (onclose = listener) },
    });
  }

  get backend(): Backend {
    return this.#state.backend!;
  }

  get isOnlyOne(): boolean {
    return this.#options!.max === 1;
  }

  /** The connection has written a query that can be cancelled, perhaps as its first, which does not pass here. */
  wrote(query: Query3): void {
    const ticket = query[TICKET]!;
    if (ticket.session !== this) Object.assign(ticket, { session: this, lease: this.#lease });
    Object.assign(this.#state, { load: "full", latest: query });
    this.#gate = ticket.pool.gate!;
    this.#gate.open.add(this);
    this.#gate.passed(query);
    if (ticket.isWithdrawn) this.spoil(query);
  }

  wantsSocket(): boolean {
    return this.#state.socket === undefined && this.#state.looksForSocket++ < MOST_LOOKS_FOR_SOCKET;
  }

  socketTaker(): (socket: net.Socket) => void {
    const state = this.#state;
    return (socket) => void (state.socket ??= socket);
  }

  running(query: Query3, options: PoolOptions): Session | undefined {
    if (query[TICKET]!.lease?.release === true) return undefined;
    const state = this.#state;
    this.#options = options;
    this.#model ??= Object.assign(ownQuery(query, "").query as Query3, { handler() {} });
    const { socket } = state;
    // Without its socket, there is no telling which of several hosts it has.
    const [host, port] = options.host.length === 1 ? [options.host[0], options.port[0]] : [];
    const { servername } = (socket ?? {}) as { servername?: string };
    if (state.backend === undefined || (socket !== undefined && state.backend.route.localPort !== socket.localPort)) {
      state.backend = {
        route: routeOf(options, { host: servername || host, port, socket }),
        processId: query.state!.pid,
        secretKey: query.state!.secret,
        selectText: (text) =>
          state === this.#state ? this.#writeOwn(text) : Promise.reject(new Error("it has closed")),
      };
    }
    return this;
  }

  remove(query: Query3): boolean {
    const index = this.#waiting.findIndex((waiting) => waiting.query === query);
    if (index >= 0) this.#waiting.splice(index, 1);
    return index >= 0;
  }

  spoil(query: Query3): void {
    const { afterBegin, lease } = query[TICKET]!;
    if (!afterBegin && (lease === null || lease.release === true)) return;
    this.#model ??= Object.assign(ownQuery(query, "").query as Query3, { handler() {} });
    this.#state.isSpoilt = true;
    if (lease !== null && lease !== this.#lease) this.#rollBackAbandoned();
  }

  /** Call it before the failed query's last answer has been dealt with. */
  resetRowCount(failed: Query3): void {
    if (this.#state.latest !== failed) return;
    this.#waiting.unshift({ query: ownQuery(failed, RESETS_ROW_COUNT).query as Query3, lease: "own" });
  }

  hold(onClose: () => void): void {
    this.#state.onClose = onClose;
  }

  release(): void {
    const state = this.#state;
    state.onClose = undefined;
    if (this.#mustClose()) this.#close();
    // Its answer also sets the package going again.
    else void this.#writeOwn(RESETS_ROW_COUNT);
  }

  retire(): void {
    this.#state.isRetiring = true;
  }

  discard(): void {
    this.retire();
    if (this.#mustClose()) this.#close();
  }

  #mustClose(): boolean {
    return this.#state.isRetiring && (this.#lease === null || this.#state.isLeaseEnding);
  }

  /** The package reads `reserved` when the connection has become idle, to find out whose turn it is. */
  #takesNextTurn(): boolean {
    if (this.#isLeaseNew) return false;
    const state = this.#state;
    state.latest = undefined;
    if (state.isClosing) return false;
    if (state.onClose !== undefined || this.#waiting.length > 0 || this.#mustClose()) return true;
    if (state.reservation !== undefined) return true;
    state.load = "idle";
    return false;
  }

  #onIdle(): void {
    const { reservation } = this.#state;
    Object.assign(this.#state, { load: "idle", reservation: undefined });
    if (reservation === undefined) this.#proceed();
    else reservation.reserve(this.#connection);
  }

  #proceed(): void {
    if (this.#state.onClose !== undefined) return;
    if (this.#mustClose()) return void (this.#state.load === "idle" && this.#close());
    while (this.#waiting.length > 0 && this.#mayWrite(this.#waiting[0]!.query)) {
      const { query } = this.#waiting.shift()!;
      this.#write(query);
      if (this.#state.load === "idle") void this.#writeOwn("", query);
    }
  }

  #mayWrite(query: Query3): boolean {
    const state = this.#state;
    if (state.onClose !== undefined || this.#mustClose()) return false;
    const isIsolated = query[TICKET] !== undefined;
    return state.load === "idle" || (!isIsolated && state.load === "shared");
  }

  #submit(query: Query3): unknown {
    const ticket = query[TICKET];
    if (ticket !== undefined) Object.assign(ticket, { session: this, lease: this.#lease });
    ticket?.pool.gate!.passed(query);
    if (this.#waiting.length === 0 && this.#mayWrite(query)) return this.#write(query);
    this.#waiting.push({ query, lease: this.#lease });
    return false;
  }

  #write(query: Query3): unknown {
    const state = this.#state;
    const ending = state.isSpoilt || state.isRetiring ? endingOf(query) : undefined;
    if (ending === "commit" && state.isSpoilt) {
      replaceText(query, rollbackFor(query));
      failOnSuccess(query, rolledBackError());
    }
    if (ending !== undefined) state.isSpoilt = false;
    if (ending !== undefined && ending !== "begin" && this.#lease?.release !== true)
      state.isLeaseEnding = state.isRetiring;
    const hasRoom = this.#execute(query);
    // A query that the package turns away, with nothing written, is never answered.
    if (hasRoom) state.load = query[TICKET] !== undefined && query.state !== null ? "full" : "shared";
    else if (query.state !== null) state.load = "full";
    return hasRoom;
  }

  #writeOwn(text: string, model: Query3 = this.#model!): Promise<string> {
    const { query, answer } = ownQuery(model, text);
    this.#state.load = "shared";
    this.#execute(query as Query3);
    return answer;
  }

  #setLease(lease: Lease | null): void {
    // `reserve` gives its connection back whatever state it is in.
    const isAbandoned = lease === null && this.#lease?.release === true && this.#state.isSpoilt;
    this.#lease = lease;
    if (isAbandoned) this.#rollBackAbandoned();
    this.#isLeaseNew = lease !== null;
    if (this.#isLeaseNew) queueMicrotask(() => (this.#isLeaseNew = false));
  }

  #rollBackAbandoned(): void {
    const state = this.#state;
    state.isSpoilt = false;
    this.#waiting.unshift({ query: ownQuery(this.#model!, "ROLLBACK").query as Query3, lease: "own" });
    // The lease is also taken away as the connection closes.
    queueMicrotask(() => state === this.#state && this.#proceed());
  }

  #close(): void {
    const state = this.#state;
    if (state.isClosing) return;
    state.isClosing = true;
    this.#wasCutOff = true;
    this.#lease = null;
    if (state.load === "idle") this.#end();
    else if (state.socket !== undefined) state.socket.destroy();
    else this.#connection.terminate();
  }

  #onClose(error: Error): void {
    const { onClose, isClosing } = this.#state;
    this.#state = new OpenState();
    if (this.#gate?.open.delete(this) === true) this.#gate.feedSoon();
    // Or `sql.end()` would wait for the statement's answer.
    if (isClosing) this.#connection.terminate();
    this.#isBeingReplaced = isClosing;
    queueMicrotask(() => (this.#isBeingReplaced = false));
    onClose?.();
    for (const { query, lease } of this.#waiting.splice(0)) {
      if (lease === null) queueMicrotask(() => query.handler(query));
      else query.reject(error);
    }
  }

  /** Makes up for two things that go wrong in the package when a connection closes, if it was closed from here. */
  #firstQuery(first: Query3 | Reservation | undefined): Query3 | Reservation | undefined {
    const wasCutOff = this.#wasCutOff;
    this.#wasCutOff = false;
    if (!wasCutOff || first === undefined) return first;
    const { query, answer } = ownQuery(this.#model!, RESETS_ROW_COUNT);
    if ("reserve" in first) {
      // The pool has taken it from its queue, and will never come back to it.
      if (!this.#isBeingReplaced) return first;
      const state = this.#state;
      state.reservation = first;
      answer.catch((error) => ((state.reservation = undefined), first.reject?.(error)));
    } else {
      // The gap in the rows outlasts the connection. It does no harm to the package's own query for types.
      if (this.#options!.fetch_types) return first;
      this.#submit(first);
      answer.catch((error) => this.remove(first) && first.reject(error));
    }
    return query as Query3;
  }
}
