/**
 * Stops a running statement with `KILL QUERY`, from a connection of its own.
 *
 * A KILL names a session by a number that means somebody else on another server, and a load balancer may send this
 * connection anywhere. So each session says beforehand where it is, and the KILL goes only to a server that says the same.
 */
import net from "node:net";
import { clearTimeout, setTimeout } from "../../../base/real-timers.ts";
import { classify } from "../../sql/statement.ts";
import { type Answer, type Config, type Connection, type ConnectionClass, ownQuery } from "./internals.ts";

/** Milliseconds before connecting, in which a quick statement ends by itself. */
const FIRST_PAUSE = 5;
/** Milliseconds before looking again: at a statement that has not arrived, and at one that has survived a KILL. */
const [SHORT_PAUSE, LONG_PAUSE] = [20, 150];
/** The most connections that are tried, one after another, in search of the right server. */
const MOST_CONNECTIONS = 5;
/** Milliseconds for which it goes on once nobody waits for it. */
const LINGER = 5000;
/** No such thread, and not its owner: the server has done nothing. */
const NO_EFFECT = [1094, 1095];
const ACCESS_DENIED = 1045;

/** MariaDB has no UUID, and skips that comment. The high bits of `UUID_SHORT()` are the server's id and when it started. */
const SERVER = "HEX(CONCAT_WS('|', @@hostname, @@port, @@datadir, /*!50700 @@server_uuid, */ UUID_SHORT() >> 24))";
const SESSIONS = "information_schema.PROCESSLIST";
export const WHERE_AM_I = `SELECT ID, ${SERVER}, HOST FROM ${SESSIONS} WHERE ID = CONNECTION_ID() LIMIT 1`;

export interface Target {
  readonly connection: Connection;
  readonly threadId: number;
  readonly server: string;
  /** The address and port from which the server sees it. */
  readonly client: string;
  /** The address that it connected to. A host's name may stand for several. */
  readonly address: { host: string; port: number } | undefined;
}

/** Given the answer to `WHERE_AM_I`. Gives `undefined` if the session cannot be killed safely. */
export function targetOf(connection: Connection, { row }: Answer): Target | undefined {
  const { config, threadId, stream } = connection;
  // A proxy that makes up its own thread ids may also lend the server's session to other clients.
  if (threadId === null || row?.[0] !== String(threadId) || !row[1] || !row[2]) return undefined;
  // A stream that the program opened itself cannot be opened again.
  if (config.stream && typeof config.stream !== "function") return undefined;
  const { remoteAddress: host, remotePort: port } = stream;
  const isTcp = !config.stream && !config.socketPath && host !== undefined && port !== undefined;
  return { connection, threadId, server: row[1], client: row[2], address: isTcp ? { host, port } : undefined };
}

function routeTo({ connection: { config }, address }: Target): Config {
  // Knex makes the password non-enumerable.
  const copy = Object.create(
    Object.getPrototypeOf(config) as object,
    Object.getOwnPropertyDescriptors(config),
  ) as Config;
  const stream = address === undefined ? config.stream : () => net.connect({ ...address, noDelay: true });
  return Object.assign(copy, { stream, pool: undefined, database: undefined, connectTimeout: 0 });
}

type Text = string | null | undefined;

/** Whether `KILL QUERY` would only cut a wait short. The statements after it would run, without the lock, and commit. */
function goesOnWhenKilled(state: Text, text: Text, version: Text): boolean {
  if (state !== "User sleep") return state === "User lock";
  return version?.includes("MariaDB") !== true || /^\s*do\b/i.test(text ?? "");
}

/** Those that nobody waits for. Each new request ends one for the same pool, so they never outnumber its members. */
const lingering = new Set<KillRequest>();

export class KillRequest {
  /** Whether a KILL has been written that may have had an effect. */
  wasSent = false;
  /** Whether a KILL has been written and not answered. It could stop whatever the session runs next. */
  isOutstanding = false;
  /** Whether such an answer will never come, so that the session may run nothing more. */
  isLost = false;
  /** Whether `KILL QUERY` would not stop the work, so that the session must end now. */
  endsSession = false;
  readonly #Connection: ConnectionClass;
  readonly #target: Target;
  readonly #group: unknown;
  readonly #hasSeveralStatements: boolean;
  #onSettled: () => void;
  #isWanted = true;
  #connection: Connection | undefined = undefined;
  #connectionsLeft = MOST_CONNECTIONS;
  #pause: NodeJS.Timeout | undefined = undefined;
  #limit: NodeJS.Timeout | undefined = undefined;

  /** Make it in no scope. `onSettled` is called whenever a KILL is answered or lost, and when `endsSession` is set. */
  constructor(Connection: ConnectionClass, target: Target, hasSeveralStatements: boolean, onSettled: () => void) {
    const { pool, socketPath, host, port } = target.connection.config;
    this.#Connection = Connection;
    this.#target = target;
    this.#group = pool ?? socketPath ?? `${host}:${port}`;
    this.#hasSeveralStatements = hasSeveralStatements;
    this.#onSettled = onSettled;
    this.#after(FIRST_PAUSE, () => this.#connect());
  }

  /** No further KILL is written. */
  withdraw(): void {
    this.#isWanted = false;
    if (this.#pause !== undefined) this.#finish();
    // A server blocks a host that breaks off too many handshakes, so one that has begun is completed.
    else if (this.#connection !== undefined && !this.isOutstanding) this.linger();
  }

  /** The target's connection has been closed. Its statement may run on, so for a while this tries to end the session. */
  linger(): void {
    if (this.#limit !== undefined || (this.#connection === undefined && this.#pause === undefined)) return;
    this.#onSettled = () => {};
    this.#limit = setTimeout(() => this.#finish(), LINGER).unref();
    this.#pause?.unref();
    this.#connection?.stream.unref?.();
    lingering.add(this);
  }

  #after(milliseconds: number, next: () => void): void {
    if (!this.#isWanted) return this.#finish();
    this.#pause = setTimeout(() => {
      this.#pause = undefined;
      next();
    }, milliseconds);
    if (this.#limit !== undefined) this.#pause.unref();
  }

  #connect(): void {
    if (this.#limit === undefined) this.#makeRoom();
    this.#connectionsLeft--;
    try {
      const connection = (this.#connection = new this.#Connection({ config: routeTo(this.#target) }));
      if (this.#limit !== undefined) connection.stream.unref?.();
      connection.on("error", ({ errno }: { errno?: number }) => {
        if (this.#connection !== connection) return;
        // More tries with a password that has expired could lock the account.
        if (errno === ACCESS_DENIED) this.#connectionsLeft = 0;
        this.#reconnect(LONG_PAUSE);
      });
      connection.once("connect", () => this.#connection === connection && this.#look());
    } catch {
      this.#reconnect(LONG_PAUSE); // The program's `stream` function threw.
    }
  }

  #makeRoom(): void {
    const others = [...lingering].filter((other) => other.#group === this.#group);
    const spare = others.find((other) => !other.#isWanted) ?? others[0];
    if (spare !== undefined) spare.#finish();
  }

  #reconnect(pause: number): void {
    if (this.isOutstanding) {
      this.isLost = true;
      this.#onSettled();
    }
    this.#disconnect();
    if (this.#connectionsLeft > 0) this.#after(pause, () => this.#connect());
    else this.#finish();
  }

  #ask(sql: string, then: (answer: Answer) => void): void {
    const connection = this.#connection!;
    const answer: Answer = {};
    const query = ownQuery(this.#Connection, sql, answer);
    connection.addCommand(query.once("end", () => this.#connection === connection && then(answer)));
  }

  #look(): void {
    if (!this.#isWanted) return this.#finish();
    const { threadId, server, client } = this.#target;
    const session = `(SELECT 1) AS one LEFT JOIN ${SESSIONS} ON ID = ${threadId}`;
    const columns = `${SERVER}, HOST, COMMAND, LEFT(INFO, 200), STATE, VERSION()`;
    this.#ask(`SELECT ${columns} FROM ${session} LIMIT 1`, ({ row = [] }) => {
      const [seenServer, seenClient, command, text, state, version] = row;
      if (!this.#isWanted) return this.#finish();
      if (seenServer !== server) return this.#reconnect(0);
      // A session is out of sight, and cannot be killed, while it runs a routine with the rights of another user.
      if (seenClient === null && this.#limit === undefined) return this.#after(LONG_PAUSE, () => this.#look());
      if (seenClient !== client) return this.#finish();
      // A batch or a procedure may be at its BEGIN, COMMIT or ROLLBACK.
      const { mustRun, steps } = classify(text, "mysql");
      if (command === "Sleep" || mustRun || steps[0] === "commit") return this.#after(SHORT_PAUSE, () => this.#look());
      if (this.#hasSeveralStatements && goesOnWhenKilled(state, text, version)) {
        this.endsSession = true;
        this.#onSettled();
      }
      if (this.#isWanted) this.#kill();
      else this.#finish();
    });
  }

  #kill(): void {
    const wasSent = this.wasSent;
    this.wasSent = this.isOutstanding = true;
    const isClosed = this.#limit !== undefined;
    this.#ask(`KILL ${isClosed ? "CONNECTION" : "QUERY"} ${this.#target.threadId}`, ({ error }) => {
      if (isClosed) return this.#finish();
      if (error !== undefined && !NO_EFFECT.includes(error.errno ?? 0)) return this.#reconnect(0);
      this.isOutstanding = this.isLost;
      this.wasSent = wasSent || error === undefined;
      this.#after(LONG_PAUSE, () => this.#look());
      this.#onSettled();
    });
  }

  #disconnect(): void {
    const connection = this.#connection;
    clearTimeout(this.#pause);
    this.#connection = this.#pause = undefined;
    if (connection === undefined) return;
    // Quitting properly spares the server's log a warning. The socket is closed whether or not that gets through.
    if (!connection._closing && !connection._fatalError) connection.end();
    setTimeout(() => connection.stream.destroy(), 0);
  }

  #finish(): void {
    this.#disconnect();
    clearTimeout(this.#limit);
    lingering.delete(this);
  }
}
