/**
 * Brings a real Redis to rest after each command. It runs one command at a time and serves blocked clients in order, so
 * only their timeouts need care: each blocks for ever on the server, and is unblocked when its virtual time is up.
 */
import type { Journal } from "../journal.ts";
import type { Client, Server } from "../parts.ts";
import { ANSWER_LIMIT, type Remote } from "../remote.ts";
import { Monitor } from "./monitor.ts";
import { RedisSession, type SessionOwner } from "./session.ts";

/** Milliseconds between two looks at the blocked clients, at most. */
const LONGEST_PAUSE = 50;

export class RedisServer implements Server, SessionOwner {
  readonly remote: Remote;
  readonly journal: Journal;
  readonly monitor: Monitor;
  killed = false;
  #sessions: RedisSession[] = [];
  /** Those with a blocking command, in the order in which they sent it. */
  #blocking: RedisSession[] = [];

  constructor(remote: Remote, journal: Journal) {
    this.remote = remote;
    this.journal = journal;
    this.monitor = new Monitor(remote);
  }

  accept(client: Client): RedisSession {
    const session = new RedisSession(client, this);
    this.#sessions.push(session);
    return session;
  }

  blocks(session: RedisSession): void {
    this.#blocking.push(session);
  }

  async settle(): Promise<void> {
    await this.#waitUntilSettled();
    const blocking = this.#blocking;
    this.#blocking = blocking.filter(({ unanswered }) => unanswered);
    for (const session of blocking) await session.review();
    for (const session of this.#sessions) {
      if (this.killed || session.listens || session.closedByServer) await session.catchUp();
    }
    this.killed = false;
    this.#sessions = this.#sessions.filter(({ over }) => !over);
  }

  async end(): Promise<void> {
    for (const session of this.#sessions) await session.close();
    await this.monitor.close();
  }

  /** Waits until each blocking command has been answered, or the server shows it as blocked. */
  async #waitUntilSettled(): Promise<void> {
    for (let [pause, waited] = [1, 0]; waited < ANSWER_LIMIT * 1000; pause = Math.min(pause * 2, LONGEST_PAUSE)) {
      const open = this.#blocking.filter(({ unanswered }) => unanswered);
      if (open.length === 0) return;
      const blocked = await this.monitor.blockedAmong(open.map(({ id }) => id!));
      const moving = open.filter(({ id }) => !blocked.has(id!));
      if (moving.length === 0) return;
      if (!(await this.remote.within(pause, () => moving.every(({ unanswered }) => !unanswered)))) waited += pause;
    }
    throw this.remote.error(
      `did not answer a blocking command in ${ANSWER_LIMIT} s of real time, nor show it as blocked`,
    );
  }
}
