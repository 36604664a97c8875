/** What is known of one connection's session on the server, and the queries that this library makes of it. */
import { inheritedScope } from "../../../core/current.ts";
import type { Call } from "../../base/call.ts";
import { beforeHandover } from "../../sql/handover.ts";
import { type Answer, closeConnection, type Connection, type ConnectionClass } from "./internals.ts";
import { ownQuery, type Packet } from "./internals.ts";
import { type Target, targetOf, WHERE_AM_I } from "./kill.ts";

/** A request and its reply, as `Command.execute`. */
export type Exchange = (packet: Packet | undefined) => boolean;
/** Work in one command's turn on the connection. It yields each exchange, or `undefined` to wait until it is woken. */
export type Script<Result = void> = Generator<Exchange | undefined, Result, void>;

const IN_TRANSACTION = 1;
const AUTOCOMMIT = 2;
/** `completion_type` can make a plain ROLLBACK do either. */
const ROLLBACK = "ROLLBACK AND NO CHAIN NO RELEASE";

/** Without autocommit, every statement is part of a transaction. */
const showsTransaction = (status: number): boolean => (status & (IN_TRANSACTION | AUTOCOMMIT)) !== AUTOCOMMIT;

export function isScopeCancelled(): boolean {
  return (inheritedScope()?.nearestOpen()?.cancelling() ?? 0) > 0;
}

export const sessions = new WeakMap<Connection, Session>();

export class Session {
  readonly Connection: ConnectionClass;
  readonly connection: Connection;
  /** `undefined` if it cannot be killed, or has not been asked yet. */
  target: Target | undefined = undefined;
  hasBeenAsked = false;
  /** Why its transaction may not commit: the error of a statement that was stopped in it. */
  failure: string | undefined = undefined;
  /** How many stopped or refused statements have yet to finish their turn. */
  unsettled = 0;
  #opener: Call | undefined = undefined;
  #isHolderCancelled = false;

  constructor(Connection: ConnectionClass, connection: Connection) {
    this.Connection = Connection;
    this.connection = connection;
    sessions.set(connection, this);
    beforeHandover(connection, (ready) => this.prepareHandover(ready));
  }

  get isClosed(): boolean {
    return this.connection._closing === true || Boolean(this.connection._fatalError);
  }

  /** `call` opens a transaction. If its scope is cancelled, nobody may be left to end it. */
  watchOpener(call: Call): void {
    this.#opener?.end();
    this.#opener = call;
    if (isScopeCancelled()) this.noteCancelledHolder();
    call.watchWhileHeld(this, () => this.noteCancelledHolder());
  }

  noteCancelledHolder(): void {
    this.#isHolderCancelled = true;
  }

  /**
   * The connection is going back to its pool. If a cancellation may have left it in a transaction, or it may yet have to
   * be closed, this gives true, rolls back behind whatever is queued, and then calls `ready`.
   */
  prepareHandover(ready: () => void): boolean {
    const isInDoubt = this.#isHolderCancelled || this.failure !== undefined || this.unsettled > 0;
    this.#opener?.end();
    this.#opener = undefined;
    this.#isHolderCancelled = false;
    if (!isInDoubt || this.isClosed || this.connection._pool === null) return false;
    const rollback = ownQuery(this.Connection, ROLLBACK, {});
    rollback.onResult = (error) => {
      if (error) this.connection.destroy();
      ready();
    };
    this.connection.addCommand(rollback);
    return true;
  }

  *ask(sql: string): Script<Answer> {
    if (this.isClosed) return { error: new Error("the connection is closed") };
    const answer: Answer = {};
    const query = ownQuery(this.Connection, sql, answer);
    yield (packet) => query.execute(packet, this.connection);
    return answer;
  }

  *locate(): Script {
    this.hasBeenAsked = true;
    this.target = targetOf(this.connection, yield* this.ask(WHERE_AM_I));
  }

  /** Whether a transaction is open before a statement. It asks only if this version of mysql2 does not keep track. */
  *startsInTransaction(): Script<boolean> {
    return showsTransaction(this.connection.serverStatus ?? (yield* this.ask("DO 0")).status ?? IN_TRANSACTION);
  }

  /** After a KILL it always asks, so that a KILL that came too late for its statement can only hit this one. */
  *isInTransaction(wasKilled: boolean): Script<boolean> {
    const known = this.connection.serverStatus;
    if (!wasKilled && known !== undefined && !showsTransaction(known)) return false;
    const status = (yield* this.ask("DO 0")).status ?? (yield* this.ask("DO 0")).status;
    if (status === undefined) this.close("its state could not be read after a statement was stopped");
    return status !== undefined && showsTransaction(status);
  }

  /** With `chain`, an empty transaction takes its place, and may not commit either. XA needs the connection closed. */
  *rollBack(chain: boolean): Script {
    const { error } = yield* this.ask(chain ? "ROLLBACK AND CHAIN NO RELEASE" : ROLLBACK);
    if (error !== undefined) this.close(`a cancelled transaction could not be rolled back: ${error.message}`);
    else if (!chain) this.failure = undefined;
  }

  /** The server then rolls back and releases every lock. */
  close(reason: string): void {
    if (this.isClosed) return;
    const error = new Error(`Connection lost: asyncio-ts closed it, because ${reason}`);
    closeConnection(this.connection, Object.assign(error, { code: "PROTOCOL_CONNECTION_LOST", fatal: true }));
  }
}
