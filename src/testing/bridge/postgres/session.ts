/** One client's session: its login, and each request from being sent to being answered. */
import { realTime } from "../../../scheduler/clock.ts";
import type { Journal } from "../journal.ts";
import type { Client, Session } from "../parts.ts";
import type { Remote } from "../remote.ts";
import { type Answer, Backend } from "./backend.ts";
import { describeError, Replies } from "./describe.ts";
import {
  CANCEL_REQUEST,
  closeMessage,
  errorMessage,
  Fields,
  GSS_REQUEST,
  message,
  type Notice,
  rowsOf,
  SSL_REQUEST,
  startupParameters,
  SYNC,
  typeOf,
} from "./messages.ts";
import { type Limits, type Login, type Monitor, secondsOf } from "./monitor.ts";
import { ASK_FOR_PASSWORD } from "./password.ts";
import { type Request, Requests } from "./requests.ts";
import { canRunTwice, mayListen, namesTimeLimit } from "./sql.ts";
import type { Statement } from "./statement.ts";

const QUERY_CANCELED = "57014";
const SAVEPOINT = 'SAVEPOINT "asyncio-ts"';
/** A syntax error, which shows in the server's log. */
const FAIL = "asyncio-ts fails this transaction, as its last statement failed";

/** What a session needs of its server. */
export interface SessionOwner {
  readonly remote: Remote;
  readonly journal: Journal;
  readonly monitor: Monitor;
  /** Whether the running job has had the server signal other sessions. */
  readonly signalled: boolean;
  /** Sends the session's statement for the first time. */
  begin(session: PostgresSession): Promise<void>;
  cancelRequested(key: Buffer, sender: Client): Promise<void>;
  /** Ends a session whose client has gone. */
  drop(session: PostgresSession): Promise<void>;
}

export class PostgresSession implements Session {
  readonly client: Client;
  statement: Statement | undefined;
  /** Whether it may get notifications. */
  listens = false;
  /** Whether a statement of its own may have taken one. */
  namesAdvisoryLocks = false;
  over = false;
  readonly #server: SessionOwner;
  readonly #requests: Requests;
  readonly #replies: Replies;
  #backend: Backend | undefined;
  /** Until it has logged in. */
  #login: Login | undefined;
  /** Something has been bound or executed since the last ReadyForQuery, so a Sync would commit it. */
  #unsynced = false;
  /** After an error, all is ignored until the client's Sync. */
  #skipping = false;
  #copy: { request: Request; cancelled: boolean } | undefined;
  #limits: Limits | undefined;
  /** The error with which the server ended the session, if that came during a statement of the bridge's own. */
  #fatalError: Notice | undefined;

  constructor(client: Client, server: SessionOwner) {
    this.client = client;
    this.#server = server;
    this.#requests = new Requests(client.name, server.journal.secrets);
    this.#replies = new Replies(server.journal.secrets);
  }

  get pid(): number | undefined {
    return this.#backend?.pid;
  }

  get ready(): boolean {
    return !this.over && this.statement === undefined && this.#requests.ready;
  }

  /** The server has a statement of this session's, and has not answered all of it. */
  get unanswered(): boolean {
    return this.statement?.answer !== undefined && !this.#backend!.poll();
  }

  get inTransaction(): boolean {
    return this.#backend !== undefined && (this.#backend.status !== "I" || this.#unsynced);
  }

  get closedByServer(): boolean {
    return this.#backend?.closed === true;
  }

  hasKey(key: Buffer): boolean {
    return this.#backend?.key?.equals(key) === true;
  }

  received(chunk: Buffer): void {
    this.#requests.add(chunk);
  }

  async step(): Promise<void> {
    const opening = this.#requests.takeOpening();
    if (opening !== undefined) return this.#open(opening);
    let request = this.#requests.take();
    const last = request.types.at(-1)!;
    if (last === "X") return this.close();
    if (this.#login !== undefined) return this.#givePassword(this.#login, request);
    if (this.#copy !== undefined) return this.#endCopy(this.#copy, request);
    if (this.#skipping) {
      if (last !== "S") return;
      this.#skipping = false;
      request = { messages: [SYNC], types: "S", sql: "", shown: "" };
    }
    const steps = "QFS".includes(last) ? Infinity : request.types.replace(/[^PBDEC]/g, "").length;
    // The server ignores a lone Flush, and the data of a copy that has failed.
    if (steps === 0 && "Hdcf".includes(last)) return;
    if (/[QE]/.test(request.types)) this.client.log(`ran ${request.shown}`);
    this.listens ||= mayListen(request.sql);
    this.namesAdvisoryLocks ||= /advisory/i.test(request.sql);
    await this.#begin(request, steps);
  }

  close(): Promise<void> {
    return this.#server.drop(this);
  }

  /** Sends the statement. With `withdrawable`, in such a way that it can be withdrawn, if that is possible. */
  async send(withdrawable: boolean): Promise<void> {
    const [statement, backend] = [this.statement!, this.#backend!];
    const { messages, types, sql } = statement.request;
    // A portal that fails cannot be run again, unless the request also makes it.
    const isWhole = !this.#unsynced && (!types.includes("E") || types.includes("B"));
    const possible = isWhole && backend.status !== "E" && canRunTwice(sql);
    statement.hasSavepoint = possible && withdrawable && backend.status === "T";
    statement.canWithdraw = possible && withdrawable;
    if (statement.hasSavepoint) await this.#runOwn(SAVEPOINT);
    statement.wait = undefined;
    statement.seenAt = realTime();
    statement.answer = backend.send(messages, statement.steps);
  }

  /** Cancels a statement that waits for a lock. */
  async interrupt(as: Notice): Promise<void> {
    this.statement!.cancelledAs = as;
    await this.#backend!.cancel();
    await this.#server.remote.until(() => !this.unanswered, "did not stop a statement that was cancelled");
  }

  /** Undoes a statement that waits for a lock, as if it had not reached the server yet. */
  async withdraw(behind: number[]): Promise<void> {
    const statement = this.statement!;
    await this.interrupt({});
    statement.cancelledAs = undefined;
    const { error, messages } = statement.answer!;
    if (error?.C !== QUERY_CANCELED) return;
    this.#passOnNotices(messages);
    // A prepared statement outlives a rollback.
    const parsed = messages.filter((each) => typeOf(each) === "1").length;
    const parses = statement.request.messages.filter((each) => typeOf(each) === "P").slice(0, parsed);
    const closes = parses.map((each) => closeMessage("S", new Fields(each).text()));
    if (statement.hasSavepoint) await this.#runOwn(`ROLLBACK TO ${SAVEPOINT}`, `RELEASE ${SAVEPOINT}`);
    if (closes.length > 0) this.#passOnNotices((await this.#backend!.ask([...closes, SYNC])).messages);
    statement.answer = undefined;
    statement.behind = behind;
  }

  /** The server would notice only when more data came. */
  cancelCopy(): void {
    if (this.#copy !== undefined) this.#copy.cancelled = true;
  }

  /** Gives the client the whole answer to its statement. */
  async finish(): Promise<void> {
    const { request, hasSavepoint, cancelledAs, reported, stopTimer } = this.statement!;
    const answer = this.statement!.answer!;
    this.statement = undefined;
    stopTimer?.();
    let { messages } = answer;
    if (answer.error?.C === QUERY_CANCELED && cancelledAs !== undefined) {
      const error = (answer.error = { ...answer.error, ...cancelledAs });
      // A second signal of the same cancel request may have caused a second error.
      const first = messages.findIndex((each) => typeOf(each) === "E");
      messages = messages.flatMap((each, at) =>
        at === first ? errorMessage(error) : typeOf(each) === "E" ? [] : each,
      );
    } else if (answer.error !== undefined) {
      this.#checkForRealTime(answer.error);
    }
    if (answer.error !== undefined) this.client.log(`got ${describeError(answer.error, request.sql)}`);
    else if (reported !== undefined) this.client.log("got the lock");
    this.#reply(request, messages);
    if (answer.end === "closed") return this.#lost(answer);
    // An error must fail the whole transaction and release its locks, as it would have without the savepoint.
    if (hasSavepoint && answer.error === undefined) await this.#runOwn(`RELEASE ${SAVEPOINT}`);
    else if (hasSavepoint) await this.#runOwn(`ROLLBACK TO ${SAVEPOINT}`, `RELEASE ${SAVEPOINT}`, FAIL);
    this.#skipping = answer.end === "skipping";
    this.#unsynced =
      answer.end === "copy" || (answer.end === "flushed" && (this.#unsynced || /[BE]/.test(request.types)));
    this.#requests.copying = answer.end === "copy";
    this.#copy = answer.end === "copy" ? { request, cancelled: false } : undefined;
  }

  /** Fetches what the server has to say unasked. It has been signalled by now, and so says that before it answers. */
  async catchUp(): Promise<void> {
    if (this.over || this.statement !== undefined || this.#login !== undefined || this.#backend === undefined) return;
    if (this.#unsynced && !this.#backend.closed) return;
    const answer = await this.#backend.ask([SYNC]);
    const notices = answer.messages.filter((each) => typeOf(each) !== "Z");
    if (notices.length > 0) this.#reply({ sql: "", shown: "nothing" }, notices);
    if (answer.end !== "closed") return;
    if (answer.error !== undefined) {
      this.#checkForRealTime(answer.error);
      this.client.log(`got ${describeError(answer.error, "")}`);
    }
    await this.#lost(answer);
  }

  /** Ends the real session, whose statement must not be waiting. */
  async disconnect(): Promise<void> {
    this.over = true;
    this.statement?.stopTimer?.();
    this.statement = undefined;
    await this.#backend?.close();
    this.client.hangUp();
  }

  async #open(opening: Buffer): Promise<void> {
    const code = opening.readInt32BE(4);
    if (code === SSL_REQUEST || code === GSS_REQUEST) {
      this.client.log("asked for encryption, which a bridge does not offer");
      return this.client.send(Buffer.from("N"));
    }
    if (code === CANCEL_REQUEST) {
      await this.#server.cancelRequested(opening.subarray(8), this.client);
      return this.disconnect();
    }
    const parameters = startupParameters(opening);
    const user = parameters.get("user") ?? "";
    this.#login = { user, database: parameters.get("database") || user, password: undefined };
    if (namesTimeLimit(String(opening))) this.#limits = { lock: 0, statement: 0 };
    const [backend, answer] = await Backend.open(this.#server.remote, opening);
    this.#backend = backend;
    await this.#greet(this.#login, answer);
  }

  async #givePassword(login: Login, { messages, types }: Request): Promise<void> {
    if (types !== "p") return this.disconnect();
    const password = (login.password = new Fields(messages[0]!).text());
    this.#server.journal.secrets.add(password);
    await this.#greet(login, await this.#backend!.logIn(login.user, password));
  }

  async #greet(login: Login, { messages, end, error }: Answer): Promise<void> {
    this.#reply({ sql: "", shown: "a login" }, end === "password" ? [...messages, ASK_FOR_PASSWORD] : messages);
    if (end === "password") return;
    if (end === "closed") {
      this.client.log(`could not log in: ${error?.M}`);
      return this.disconnect();
    }
    this.#server.monitor.learn(login);
    this.#login = undefined;
  }

  async #begin(request: Request, steps: number, cancelledAs?: Notice): Promise<void> {
    if (this.#limits !== undefined && request.sql !== "" && !this.#unsynced && this.#backend!.status !== "E") {
      // Unlike a SELECT, these take no snapshot.
      const [lock, statement] = rowsOf(await this.#runOwn("SHOW lock_timeout", "SHOW statement_timeout")).flat();
      this.#limits = { lock: secondsOf(lock), statement: secondsOf(statement) };
    }
    this.statement = {
      request,
      steps,
      limits: this.#limits,
      answer: undefined,
      canWithdraw: false,
      hasSavepoint: false,
      wait: undefined,
      seenAt: 0,
      began: [0, 0],
      behind: [],
      reported: undefined,
      stopTimer: undefined,
      cancelledAs,
    };
    if (namesTimeLimit(request.sql)) this.#limits ??= this.#server.monitor.limits;
    await this.#server.begin(this);
  }

  #endCopy({ request: began, cancelled }: { request: Request; cancelled: boolean }, data: Request): Promise<void> {
    const messages = cancelled ? [message("f", "cancelled")] : data.messages;
    const request = { ...began, messages, types: data.types.at(-1)! };
    const as = cancelled ? { M: "canceling statement due to user request", R: "ProcessInterrupts" } : undefined;
    return this.#begin(request, began.types.includes("E") ? 1 : Infinity, as);
  }

  /** If the server has ended the session meanwhile, the client's own statement finds that out. */
  async #runOwn(...statements: string[]): Promise<Buffer[]> {
    const answer = await this.#backend!.run(...statements);
    if (answer.end === "closed") this.#fatalError ??= answer.error;
    else if (answer.error !== undefined && statements.at(-1) !== FAIL) {
      throw this.#server.remote.error(`refused the bridge's ${statements.join("; ")}: ${answer.error.M}`);
    }
    this.#passOnNotices(answer.messages);
    return answer.messages;
  }

  /** Notifications, and changes of settings. */
  #passOnNotices(messages: readonly Buffer[]): void {
    const notices = messages.filter((each) => "AS".includes(typeOf(each)));
    if (notices.length > 0) this.#reply({ sql: "", shown: "nothing" }, notices);
  }

  #reply({ sql, shown }: Pick<Request, "sql" | "shown">, messages: readonly Buffer[]): void {
    for (const each of messages) {
      if (typeOf(each) !== "A") continue;
      this.client.log(`got a notification on ${new Fields(each, 9).text()}`);
      if (!this.listens)
        this.#server.journal.warnMayNotReplay(
          "listen",
          `${this.client.name} listens through a function, unseen by the bridge`,
        );
      this.listens = true;
    }
    const reply = this.#replies.read(messages, sql);
    this.client.record(shown || "a Sync", reply.shown, reply.compared);
    if (messages.length > 0) this.client.send(Buffer.concat(messages));
  }

  #checkForRealTime({ C: code, R: routine }: Notice): void {
    const byTimer = code === "40P01" ? routine === "DeadLockReport" : routine === "ProcessInterrupts";
    if (!byTimer || this.#server.signalled) return;
    this.#server.journal.warnMayNotReplay(
      "timer",
      `the server's own clock, or somebody outside, gave ${this.client.name} error ${code}`,
    );
  }

  async #lost(answer: Answer): Promise<void> {
    const { remote, monitor } = this.#server;
    const error = answer.error ?? this.#fatalError;
    const died = (cause?: unknown): Error =>
      Object.assign(
        remote.error(`died or shut down during the run: ${error?.M ?? "it closed a session without a word"}`),
        { cause },
      );
    if (error === undefined) throw died();
    await monitor.requireAlive().catch((cause: unknown) => Promise.reject(died(cause)));
    if (answer.error === undefined) {
      this.#checkForRealTime(error);
      this.client.send(errorMessage(error));
    }
    await this.disconnect();
  }
}
