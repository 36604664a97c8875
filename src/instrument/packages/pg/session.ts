/**
 * Stands between one client's queue and its socket, and sees every statement start and end.
 *
 * Invariants:
 *
 * 1. A cancel request is made only while every statement in flight has been told to stop.
 * 2. Nothing is written from then until its verdict, except the probe that the verdict may need.
 * 3. A statement is judged just before it is written, when the outcome of those that could spoil it is known.
 */
import { nextTick, setImmediate, setTimeout } from "../../../base/real-timers.ts";
import { type Backend, StatementCanceller } from "../../sql/postgresql-cancel.ts";
import { type Callback, type Client, ignore, override, type Query, type QueryClass, queueOf } from "./internals.ts";
import { routeOf } from "./route.ts";
import { SessionState } from "./session-state.ts";
import { rulesFor, Statement, statementOf } from "./statement.ts";

/** Milliseconds that a caller waits for a write which cannot be stopped, because others' statements are in flight. */
const PIPELINE_TIMEOUT_MS = 800;

export class Session {
  readonly client: Client;
  readonly state: SessionState;
  /** The statement of the query that pg is about to queue. */
  arriving: Statement | undefined = undefined;
  /** Called whenever nothing is left in flight or queued, and when the connection has closed. */
  onQuiet: (() => void) | undefined = undefined;
  /** Whether a cancel request may still be on its way. It is kept open only for the sake of other callers. */
  hasStrayRequest = false;
  /** Whether it was closed here, and not by the program or the server. */
  wasGivenUp = false;
  hasEnded = false;
  readonly #Query: QueryClass;
  readonly #write: () => void;
  /** Oldest first. There are several only in pipeline mode. */
  readonly #inFlight: Statement[] = [];
  #backend: Backend | undefined = undefined;
  #cancelling: { canceller: StatementCanceller; statement: Statement } | undefined = undefined;
  /** The statements that have had their cancel request, or need none. */
  readonly #interrupted = new WeakSet<Statement>();
  #probe: Query | undefined = undefined;

  constructor(client: Client, Query: QueryClass) {
    this.client = client;
    this.#Query = Query;
    this.state = new SessionState(client._txStatus ?? "I");
    this.#write = client._pulseQueryQueue.bind(client);
    if (client.pipeline === true) {
      for (const query of [client._activeQuery ?? [], client._sentQueryQueue ?? []].flat())
        this.#start(this.#of(query));
    }
    // On the client itself, so that a statement which is being stopped stays safe if the patches are undone.
    override(client, "_pulseQueryQueue", () => this.#pulse());
    client.connection.prependListener("readyForQuery", ({ status }: { status: string }) => this.#finish(status));
    client.connection.prependListener("end", () => this.#ended());
  }

  get isCancelling(): boolean {
    return this.#cancelling !== undefined;
  }

  get isQuiet(): boolean {
    return this.#cancelling === undefined && this.#inFlight.length === 0 && queueOf(this.client).length === 0;
  }

  /** What is in flight, and then what is queued. */
  get statements(): Statement[] {
    return [...this.#inFlight, ...queueOf(this.client).map((query) => this.#of(query))];
  }

  /** Queues a statement of this library's own, ahead of the rest. `done` gets its error, or its first value. */
  run(text: string, done: (error: unknown, value?: unknown) => void): Query {
    const query = this.#ownQuery(text, done);
    queueOf(this.client).unshift(query);
    return query;
  }

  /** As `run`. Behind a pooler it does nothing, since the session that it reaches may be another client's. */
  releaseLocks(done: (released: boolean) => void): void {
    const isOwn = `pg_catalog.pg_backend_pid() = ${Number(this.client.processID)}`;
    this.run(`SELECT pg_catalog.pg_advisory_unlock_all() WHERE ${isOwn}`, (_error, value) => {
      if (value !== undefined) this.state.locksReleased();
      done(value !== undefined);
    });
  }

  resume(): void {
    this.#pulse();
  }

  /** A statement was refused, where it would have joined the end of the queue. */
  refused(error: Error): void {
    this.#dropped(queueOf(this.client).length, error);
  }

  /** Closes the connection. Unlike a connection that breaks, it is no `error` event unless somebody listens. */
  giveUp(): void {
    const { client } = this;
    if (this.wasGivenUp || this.hasEnded) return;
    const isNews = !client._ending && client._queryable;
    this.wasGivenUp = client._ending = true;
    client._queryable = false;
    client.connection.stream.destroy();
    for (const query of queueOf(client).splice(0)) this.answerClosed(this.#of(query));
    if (!isNews || client.listenerCount("error") === 0) return;
    client.emit(
      "error",
      new Error("the connection was closed, because it was not known to be safe after a cancellation"),
    );
  }

  /** Answers a statement for a connection that was given up. That has rolled back, so a ROLLBACK succeeds. */
  answerClosed({ query, rules: { steps }, connection }: Statement): void {
    setImmediate(() => {
      if (steps.length > 1 || steps[0] !== "rollback") {
        return query.handleError(new Error("Client was closed and is not queryable"), connection);
      }
      query.handleCommandComplete({ text: "ROLLBACK" }, connection);
      query.handleReadyForQuery(connection);
    });
  }

  #of(query: Query): Statement {
    return statementOf(query) ?? this.#adopt(query, new Statement(rulesFor(query.text)));
  }

  #adopt(query: Query, statement: Statement): Statement {
    statement.attach(query, this.client.connection);
    if (statement.rules.mayStop) statement.call?.watch(() => this.#stop(statement));
    else if (statement.rules.steps.includes("begin")) statement.call?.watch(ignore);
    return statement;
  }

  #ownQuery(text: string, done: (error: unknown, value?: unknown) => void): Query {
    const callback: Callback = (error, result) => done(error, (result as { rows: unknown[][] })?.rows[0]?.[0]);
    const types = { getTypeParser: () => String };
    return new this.#Query({ text, rowMode: "array", types, callback });
  }

  #pulse(): void {
    const { client, arriving } = this;
    const queue = queueOf(client);
    if (arriving !== undefined && queue.length > 0) {
      this.arriving = undefined;
      this.#adopt(queue.at(-1)!, arriving);
    }
    if (client.pipeline === true) this.#writeSeveral(queue);
    else if (client.readyForQuery === true) this.#writeOne(queue);
    if (this.onQuiet !== undefined && this.isQuiet) this.onQuiet();
  }

  #writeOne(queue: Query[]): void {
    // pg found fault with the last query, and never wrote it.
    if (this.#inFlight.length > 0) this.#finish(this.state.status);
    if (this.#admit(queue, 0) || queue.length === 0) this.#write();
  }

  #writeSeveral(queue: Query[]): void {
    const { client } = this;
    if (!client._connected || !client._queryable) return;
    let count = 0;
    while (this.#admit(queue, count)) count++;
    if (this.#inFlight.length === 0 && queue.length > 0) return;
    const admitted = this.#inFlight.slice(this.#inFlight.length - count);
    const held = queue.splice(count);
    try {
      this.#write();
    } finally {
      queue.unshift(...held);
    }
    for (const statement of admitted) {
      const { query } = statement;
      if (client._activeQuery === query || client._sentQueryQueue!.lastIndexOf(query) >= 0) continue;
      statement.inFlight = false;
      this.#inFlight.splice(this.#inFlight.indexOf(statement), 1);
      nextTick(() => this.#pulse());
    }
  }

  /** Gives whether the query at `index` is to be written now, and if so counts it as in flight. */
  #admit(queue: Query[], index: number): boolean {
    const { state } = this;
    if (this.#cancelling !== undefined) {
      if (this.#probe === undefined || queue[index] !== this.#probe) return false;
    } else if (this.#inFlight.length === 0 && state.takeEarlyRelease()) {
      this.releaseLocks(ignore);
    }
    for (let query = queue[index]; query !== undefined; query = queue[index]) {
      const statement = this.#of(query);
      if (this.#inFlight.length > 0 && !this.#mayFollow(statement)) return false;
      const objection = query === this.#probe ? undefined : state.objectionTo(statement);
      if (objection === undefined) return this.#start(statement);
      if (statement.rules.steps.includes("commit")) {
        queue[index] = this.#ownQuery("ROLLBACK", () => statement.fail(objection));
        statement.call?.end();
      } else {
        queue.splice(index, 1);
        statement.call?.end();
        if (statement.droppedBehind !== undefined) state.spoil(statement.droppedBehind);
        setImmediate(() => statement.fail(objection));
      }
    }
    return false;
  }

  /** In pipeline mode: whether `next` can be judged and written before the statements in flight have ended. */
  #mayFollow(next: Statement): boolean {
    if (this.state.isSpoiled || this.hasStrayRequest || next.refusal !== undefined) return false;
    const last = this.#inFlight.at(-1)!;
    if (last.stopped || last.droppedBehind !== undefined) return false;
    const commits = !next.rules.isOrdinary && next.rules.steps.includes("commit");
    return !commits || this.#inFlight.every(({ call }) => call === undefined);
  }

  #start(statement: Statement): true {
    statement.inFlight = true;
    this.#inFlight.push(statement);
    if (this.hasStrayRequest && this.state.status === "I") statement.repeatIfCancelled();
    return true;
  }

  #finish(status: string): void {
    const statement = this.#inFlight.shift();
    if (statement !== undefined) {
      statement.inFlight = false;
      if (statement.isToRepeat) {
        statement.isToRepeat = false;
        queueOf(this.client).unshift(statement.query);
        return void (statement.stopped && this.#stop(statement));
      }
      statement.call?.end();
    }
    this.state.record(statement, status);
    if (statement !== undefined && statement === this.#cancelling?.statement) {
      this.#cancelling.canceller.statementEnded(statement.error);
    }
    // pg has yet to move on to the next statement.
    if (this.#inFlight[0]?.stopped === true) nextTick(() => this.#cancelIfSafe());
  }

  #stop(statement: Statement): void {
    const queue = queueOf(this.client);
    if (statement.inFlight) {
      this.#cancelIfSafe();
      if (this.client.pipeline === true && this.#cancelling?.statement !== statement) this.#abortInTime(statement);
    } else if (queue.includes(statement.query)) {
      const index = queue.indexOf(statement.query);
      queue.splice(index, 1);
      this.#dropped(index, statement.call!.error());
      statement.abort();
      this.#pulse();
    }
  }

  /** A statement that belonged at `index` in the queue will never be sent. */
  #dropped(index: number, error: Error): void {
    const before = index > 0 ? this.#of(queueOf(this.client)[index - 1]!) : this.#inFlight.at(-1);
    if (before === undefined) this.state.spoil(error);
    else before.droppedBehind ??= error;
  }

  /** For a statement that may have to run on. The caller of a write is given time to learn how it ended. */
  #abortInTime(statement: Statement): void {
    const reads = !statement.rules.isBatch && /^\s*select\b/i.test(String(statement.query.text));
    const timer = setTimeout(() => statement.inFlight && statement.abandon(), reads ? 50 : PIPELINE_TIMEOUT_MS);
    timer.unref();
  }

  #cancelIfSafe(): void {
    const statement = this.#inFlight[0];
    if (statement === undefined || this.#cancelling !== undefined || this.#interrupted.has(statement)) return;
    if (!this.#inFlight.every(({ stopped }) => stopped)) return;
    this.#interrupted.add(statement);
    if (statement.interrupt() || !statement.inFlight) return;
    const onVerdict = (reusable: boolean): void => this.#decided(reusable);
    const canceller = new StatementCanceller(this.#ownBackend(), onVerdict, statement.pauseBeforeRequest);
    this.#cancelling = { canceller, statement };
  }

  #ownBackend(): Backend {
    const { client } = this;
    const selectText = (text: string): Promise<unknown> =>
      new Promise((resolve, reject) => {
        this.#probe = this.run(text, (error, value) => (error ? reject(error) : resolve(value)));
        this.#pulse();
      });
    return (this.#backend ??= {
      route: routeOf(client),
      processId: client.processID,
      secretKey: client.secretKey,
      selectText,
    });
  }

  #decided(reusable: boolean): void {
    const { client } = this;
    const queue = queueOf(client);
    if (queue[0] === this.#probe) queue.shift();
    this.#cancelling = this.#probe = undefined;
    if (!reusable) {
      const isNeeded =
        this.hasStrayRequest ||
        queue.some((query) => this.#of(query).needsConnection) ||
        client.listenerCount("notification") > 0;
      this.hasStrayRequest = true;
      for (const statement of [...this.#inFlight]) if (statement.stopped) statement.abandon();
      if (!isNeeded) return this.giveUp();
    }
    this.#cancelIfSafe();
    this.#pulse();
  }

  #ended(): void {
    this.hasEnded = true;
    this.#cancelling?.canceller.connectionClosed();
    this.#cancelling = undefined;
    this.state.transactionEnded();
    for (const statement of this.#inFlight.splice(0)) {
      statement.inFlight = false;
      if (statement.stopped) statement.abandon();
      statement.call?.end();
    }
    // After the client's own `end` event, by which other pools know that it is of no more use.
    if (this.onQuiet !== undefined) setTimeout(() => this.onQuiet?.(), 0);
  }
}
