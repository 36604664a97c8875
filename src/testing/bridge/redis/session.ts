/** One client's connection: each command from being sent to being answered. */
import { RuntimeError } from "../../../base/errors.ts";
import type { Journal } from "../journal.ts";
import type { Client, Session } from "../parts.ts";
import type { Remote } from "../remote.ts";
import { Command } from "./commands.ts";
import { Connection, type Reply } from "./connection.ts";
import { isError, leavesOf, textOf } from "./frames.ts";
import { type Monitor, refusal } from "./monitor.ts";
import { Requests } from "./requests.ts";

const NO_COMMAND = new Command([Buffer.from("nothing")]);

/** What a session needs of its server. */
export interface SessionOwner {
  readonly remote: Remote;
  readonly journal: Journal;
  readonly monitor: Monitor;
  /** Whether the running job has had the server close connections. */
  killed: boolean;
  blocks(session: RedisSession): void;
}

export class RedisSession implements Session {
  /** The server's number for it, once it has sent a blocking command. */
  id: string | undefined;
  /** Whether it may get messages. */
  listens = false;
  over = false;
  readonly #client: Client;
  readonly #server: SessionOwner;
  readonly #requests: Requests;
  #connection: Connection | undefined;
  #inMulti = false;
  #blocking: { command: Command; reply: Reply; seconds: number; isKnown: boolean; stopTimer?: () => void } | undefined;

  constructor(client: Client, server: SessionOwner) {
    this.#client = client;
    this.#server = server;
    this.#requests = new Requests(client.name);
  }

  get ready(): boolean {
    return !this.over && this.#blocking === undefined && this.#requests.ready;
  }

  get unanswered(): boolean {
    return this.#blocking !== undefined && !this.#connection!.poll();
  }

  get closedByServer(): boolean {
    return this.#connection?.closed === true;
  }

  received(chunk: Buffer): void {
    this.#requests.add(chunk);
  }

  async step(): Promise<void> {
    const { journal, remote } = this.#server;
    const command = this.#requests.take();
    const { name, words, credentials } = command;
    if (credentials?.length) journal.secrets.add(String(credentials.at(-1)));
    if (command.isUnsupported) {
      throw new RuntimeError(`${this.#client.name} sent ${name.toUpperCase()}, which a bridge cannot simulate`);
    }
    this.#client.log(`ran ${command.describe(journal.secrets)}`);
    const connection = (this.#connection ??= await Connection.open(remote));
    this.listens ||= command.changesSubscriptions || name === "client tracking";
    this.#server.killed ||= name === "client kill";
    // In a transaction every command is only queued, and none blocks.
    const blocking = this.#inMulti ? undefined : command.blocking;
    if (blocking !== undefined && (await this.#learnId(connection))) {
      this.#blocking = { command, reply: connection.send(blocking.words), seconds: blocking.seconds, isKnown: false };
      return this.#server.blocks(this);
    }
    const manyReplies = command.changesSubscriptions && !this.#inMulti;
    await this.#answer(command, await (manyReplies ? connection.drain(words) : connection.ask(words)));
  }

  async close(): Promise<void> {
    this.over = true;
    this.#blocking?.stopTimer?.();
    this.#blocking = undefined;
    await this.#connection?.close();
    this.#client.hangUp();
  }

  /** For a blocking command, with the server at rest: passes its reply on, or starts its timeout. */
  async review(): Promise<void> {
    const blocking = this.#blocking;
    if (blocking === undefined) return;
    if (!this.unanswered) {
      this.#blocking = undefined;
      blocking.stopTimer?.();
      if (blocking.isKnown) this.#client.log("is no longer blocked");
      if (blocking.reply.frames.length > 1) {
        this.#server.journal.warnDiffers(
          "late",
          "a bridge gives a blocked client its messages only once its command ends",
        );
      }
      return this.#answer(blocking.command, blocking.reply);
    }
    if (blocking.isKnown) return;
    blocking.isKnown = true;
    this.#client.log("is blocked");
    if (blocking.seconds > 0)
      blocking.stopTimer = this.#client.after(blocking.seconds, () => this.#server.monitor.timeOut(this.id!));
  }

  /** Fetches what the server has said unasked. */
  async catchUp(): Promise<void> {
    const connection = this.#connection;
    if (this.over || connection === undefined || this.#blocking !== undefined) return;
    if (this.#inMulti && !connection.closed) return;
    const reply = await connection.drain();
    if (reply.frames.length > 0 || reply.end === "closed") await this.#answer(NO_COMMAND, reply);
  }

  /** Gives false if the blocking command will be refused at once. */
  async #learnId(connection: Connection): Promise<boolean> {
    if (this.id !== undefined) return true;
    const { frames, end } = await connection.ask(["CLIENT", "ID"]);
    const last = end === "closed" ? undefined : frames.pop();
    if (frames.length > 0) await this.#answer(NO_COMMAND, { frames, end: "answered" });
    if (last === undefined || /^NOAUTH|only \(P/.test(textOf(last))) return false;
    if (isError(last)) throw refusal(this.#server.remote, last);
    this.id = textOf(last);
    return true;
  }

  async #answer(command: Command, { frames, end }: Reply): Promise<void> {
    const { journal, monitor } = this.#server;
    const { name, credentials } = command;
    const last = frames.at(-1);
    if (last !== undefined) {
      const shown = command.describeReply(frames, journal.secrets);
      const failed = isError(last);
      if (failed) this.#client.log(`got ${shown}`);
      else if (command === NO_COMMAND) for (const frame of frames) this.#logMessage(frame);
      if (credentials !== undefined && !failed) monitor.learn(credentials);
      if (name === "multi" && !failed) this.#inMulti = true;
      if (name === "exec" || (/^(discard|reset)$/.test(name) && !failed)) this.#inMulti = false;
      this.#client.record(command.describe(journal.secrets), shown, command.asksForIds ? [] : frames);
      this.#client.send(Buffer.concat(frames));
    }
    if (end === "closed") await this.#lost();
    else if (name === "quit") await this.close();
  }

  #logMessage(frame: Buffer): void {
    const [kind, ...rest] = leavesOf(frame, 3).map((leaf) => leaf?.toString("utf8", 0, 4000));
    if (kind?.endsWith("message")) this.#client.log(`got a message on ${rest[kind === "pmessage" ? 1 : 0]}`);
  }

  async #lost(): Promise<void> {
    const { remote, monitor, journal, killed } = this.#server;
    if (!this.#connection!.hasReplied) {
      throw remote.error("closed a new connection without an answer: it has died, wants TLS, or is not Redis");
    }
    if (!(await monitor.isAlive())) throw remote.error("died or shut down during the run");
    if (!killed)
      journal.warnMayNotReplay(
        "closed",
        `the server, or somebody outside, closed the connection of ${this.#client.name}`,
      );
    await this.close();
  }
}
