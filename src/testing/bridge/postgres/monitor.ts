/** The bridge's own session, which asks the server who waits for whom. It needs no privilege. */
import type { Remote } from "../remote.ts";
import { Backend } from "./backend.ts";
import { int32, message, rowsOf, VERSION_3 } from "./messages.ts";

export interface Login {
  user: string;
  database: string;
  password: string | undefined;
}

/** In seconds. 0 is no limit. */
export interface Limits {
  lock: number;
  statement: number;
}

export interface Wait {
  /** Process ids: of the holders, and of those ahead in the queue. 0 is a prepared transaction. */
  blockers: number[];
  /** The lock's type, and then what it is on. */
  lock: string;
  mode: string;
}

interface Lock {
  pid: number;
  lock: string;
  mode: string;
}

const SECONDS: Partial<Record<string, number>> = { us: 1e-6, ms: 0.001, s: 1, min: 60, h: 3600, d: 86_400 };

/** Reads a time as SHOW gives it. */
export function secondsOf(setting: string | undefined): number {
  const [, count, unit] = /^(\d+)(\D+)$/.exec(setting ?? "") ?? [];
  return Number(count ?? 0) * (SECONDS[unit ?? ""] ?? 0);
}

const LOCK = "locktype, database, relation, page, tuple, virtualxid, transactionid, classid, objid, objsubid";

export class Monitor {
  /** What a session has unless it sets its own. Known once anything has been asked. */
  limits: Limits = { lock: 0, statement: 0 };
  deadlockTimeout = 1;
  readonly #remote: Remote;
  #login: Login | undefined;
  #backend: Backend | undefined;

  constructor(remote: Remote) {
    this.#remote = remote;
  }

  /** It logs in as the run's first client did. */
  learn(login: Login): void {
    this.#login ??= login;
  }

  /**
   * Leaves out those that do not wait. Without `withLocks`, `lock` and `mode` are empty: a new session's first look at
   * pg_locks costs more than all the rest of a short run's statements.
   */
  async waits(pids: readonly number[], withLocks: boolean): Promise<Map<number, Wait>> {
    const calls = pids.map((pid) => `pg_blocking_pids(${pid}), pg_safe_snapshot_blocking_pids(${pid})`);
    const [lists] = await this.#select(`SELECT ${calls.join()}`);
    const locks = withLocks ? await this.#locks(pids, "NOT granted") : [];
    const waits = new Map<number, Wait>();
    for (const [at, pid] of pids.entries()) {
      const blockers = new Set(
        lists!
          .slice(2 * at, 2 * at + 2)
          .join()
          .match(/\d+/g)
          ?.map(Number),
      );
      const { lock = "", mode = "" } = locks.find((each) => each.pid === pid) ?? {};
      if (blockers.size > 0) waits.set(pid, { blockers: [...blockers].sort((a, b) => a - b), lock, mode });
    }
    return waits;
  }

  granted(pids: readonly number[]): Promise<Lock[]> {
    return this.#locks(pids, "granted");
  }

  /** Throws unless the server takes a new session. */
  async requireAlive(): Promise<void> {
    await this.close();
    await this.#open();
  }

  async close(): Promise<void> {
    const backend = this.#backend;
    this.#backend = undefined;
    await backend?.close();
  }

  async #locks(pids: readonly number[], condition: string): Promise<Lock[]> {
    const rows = await this.#select(`SELECT pid, mode, ${LOCK} FROM pg_locks WHERE ${condition}`);
    const locks = rows.map(([pid, mode, ...lock]) => ({ pid: Number(pid), lock: lock.join(" "), mode: mode! }));
    return locks.filter(({ pid }) => pids.includes(pid));
  }

  async #select(sql: string, mayReopen = true): Promise<string[][]> {
    const answer = await (this.#backend ?? (await this.#open())).ask([message("Q", sql)]);
    if (answer.end === "closed" && mayReopen) {
      this.#backend = undefined; // The program may have ended every other session.
      return this.#select(sql, false);
    }
    if (answer.end === "ready" && answer.error === undefined) return rowsOf(answer.messages);
    throw this.#remote.error(
      `did not say which sessions wait for locks: ${answer.error?.M ?? "it closed the connection"}`,
    );
  }

  async #open(): Promise<Backend> {
    const { user, database, password = "" } = this.#login!;
    const parameters = ["user", user, "database", database, "application_name", "asyncio-ts bridge", ""];
    const [backend, greeting] = await Backend.open(this.#remote, message("", int32(VERSION_3), ...parameters));
    const { end, error } = greeting.end === "password" ? await backend.logIn(user, password) : greeting;
    if (end !== "ready")
      throw this.#remote.error(`refused the one more session that a bridge needs, to see locks: ${error?.M}`);
    this.#backend = backend;
    const settings = "SHOW lock_timeout; SHOW statement_timeout; SHOW deadlock_timeout";
    const [pid, lock, statement, deadlock] = (await this.#select(`SELECT pg_backend_pid(); ${settings}`, false)).flat();
    if (Number(pid) !== backend.pid) {
      throw this.#remote.error(
        "is behind a pooler, which hides who waits for a lock: give bridge() the server's own address",
      );
    }
    this.limits = { lock: secondsOf(lock), statement: secondsOf(statement) };
    this.deadlockTimeout = secondsOf(deadlock);
    return backend;
  }
}
