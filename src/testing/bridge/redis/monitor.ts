/** The bridge's own connection, which asks the server who is blocked, and ends a wait whose virtual time is up. */
import type { Remote } from "../remote.ts";
import { Connection } from "./connection.ts";
import { isError, textOf } from "./frames.ts";

export class Monitor {
  readonly #remote: Remote;
  #credentials: Buffer[] | undefined;
  #connection: Connection | undefined;

  constructor(remote: Remote) {
    this.#remote = remote;
  }

  /** It logs in as the run's first client did. */
  learn(credentials: Buffer[]): void {
    this.#credentials ??= credentials;
  }

  async blockedAmong(ids: readonly string[]): Promise<Set<string>> {
    const list = await this.#ask(["CLIENT", "LIST", "ID", ...ids]);
    return new Set([...list.matchAll(/\bid=(\d+) .* flags=[a-zA-Z]*b/g)].map(([, id]) => id!));
  }

  async timeOut(id: string): Promise<void> {
    await this.#ask(["CLIENT", "UNBLOCK", id, "TIMEOUT"]);
  }

  /** Whether the server answers on a new connection. An error is an answer too. */
  async isAlive(): Promise<boolean> {
    try {
      const connection = await Connection.open(this.#remote);
      const { end } = await connection.ask(["PING"]);
      await connection.close();
      return end === "answered";
    } catch {
      return false;
    }
  }

  async close(): Promise<void> {
    await this.#connection?.close();
  }

  async #ask(words: string[], mayReopen = true): Promise<string> {
    if (this.#connection === undefined) {
      this.#connection = await Connection.open(this.#remote);
      if (this.#credentials !== undefined) await this.#connection.ask(["AUTH", ...this.#credentials]);
    }
    const { frames, end } = await this.#connection.ask(words);
    if (end === "closed") {
      this.#connection = undefined; // The program may have killed every other client.
      if (mayReopen) return this.#ask(words, false);
      throw this.#remote.error("died or shut down during the run");
    }
    if (isError(frames[0]!)) throw refusal(this.#remote, frames[0]!);
    return textOf(frames[0]!);
  }
}

export function refusal(remote: Remote, error: Buffer): Error {
  return remote.error(
    `must allow CLIENT ID, LIST and UNBLOCK, for a bridge to simulate a blocking command: ${textOf(error)}`,
  );
}
