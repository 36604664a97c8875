/** One real session of PostgreSQL's: logging in, and knowing when the answer to what was sent is whole. */
import { MOST_BYTES, tooMuch } from "../inbox.ts";
import type { Remote, Wire } from "../remote.ts";
import {
  CANCEL_REQUEST,
  closeMessage,
  FLUSH,
  int32,
  message,
  type Notice,
  noticeOf,
  SYNC,
  takeMessage,
  typeOf,
} from "./messages.ts";
import { PasswordProof } from "./password.ts";

/** Each of Parse, Bind, Close, Describe and Execute is answered last by one of these. */
const LAST_OF_A_STEP = "123TnCIs";
/** The name of the bridge's own statement and portal. The unnamed ones are the client's. */
const OWN = "asyncio-ts";
const NO_PARAMETERS = Buffer.alloc(6);

export class Answer {
  readonly messages: Buffer[] = [];
  error: Notice | undefined;
  /**
   * Set once it is whole. "flushed": no Sync was sent. "skipping": nor was one, and it failed, so the bridge sent its own
   * to learn when the locks were released. "copy": the server waits for data. "password": it asks for one.
   */
  end: "ready" | "flushed" | "skipping" | "copy" | "password" | "closed" | undefined;
  /** How many steps are not answered yet. `Infinity` if a ReadyForQuery is due. */
  steps: number;
  size = 0;

  constructor(steps: number) {
    this.steps = steps;
  }
}

export class Backend {
  pid = 0;
  /** The body of BackendKeyData. */
  key: Buffer | undefined;
  /** As of the last ReadyForQuery: "I" for idle, "T" in a transaction, "E" in one that has failed. */
  status = "I";
  readonly #remote: Remote;
  readonly #wire: Wire;
  #answer = new Answer(Infinity);
  #challenge: Buffer | undefined;

  private constructor(remote: Remote, wire: Wire) {
    this.#remote = remote;
    this.#wire = wire;
  }

  /** The answer ends as "ready", "password" or "closed". */
  static async open(remote: Remote, startup: Buffer): Promise<[Backend, Answer]> {
    const backend = new Backend(remote, await remote.connect());
    return [backend, backend.#checkLogin(await backend.ask([startup]))];
  }

  get closed(): boolean {
    return this.#wire.closed;
  }

  async logIn(user: string, password: string): Promise<Answer> {
    const proof = new PasswordProof(user, password);
    for (;;) {
      const reply = proof.answer(this.#challenge!);
      if (reply === false) throw this.#remote.error("did not follow the rules of SCRAM");
      const answer = await this.ask(reply);
      if (answer.end !== "password") return this.#checkLogin(answer);
    }
  }

  /** `steps` is as in `Answer`. Use `poll` to fill the answer in. */
  send(messages: readonly Buffer[], steps = Infinity): Answer {
    this.#wire.write(...messages, ...(steps < Infinity ? [FLUSH] : []));
    return (this.#answer = new Answer(steps));
  }

  /** For what cannot wait for a lock. */
  async ask(messages: readonly Buffer[]): Promise<Answer> {
    const answer = this.send(messages);
    await this.#remote.until(() => this.poll());
    return answer;
  }

  /** Runs statements of the bridge's own, and leaves the client's statements and portals as they are. */
  run(...statements: string[]): Promise<Answer> {
    const messages = statements.flatMap((sql) => [
      message("P", OWN, sql, Buffer.alloc(2)),
      message("B", OWN, OWN, NO_PARAMETERS),
      message("E", OWN, int32(0)),
      closeMessage("P", OWN),
      closeMessage("S", OWN),
    ]);
    return this.ask([...messages, SYNC]);
  }

  /** Gives whether the latest answer is whole. What comes after that is left for the next one. */
  poll(): boolean {
    const answer = this.#answer;
    while (answer.end === undefined) {
      const next = takeMessage(this.#wire.inbox, this.#garbled);
      if (next !== undefined) this.#absorb(next, answer);
      else if (this.#wire.closed) answer.end = "closed";
      else return false;
    }
    return true;
  }

  /** Once this returns, the server has signalled the session. */
  async cancel(): Promise<void> {
    const wire = await this.#remote.connect();
    wire.write(message("", int32(CANCEL_REQUEST), this.key!));
    await this.#remote.until(() => wire.closed, "did not take a cancel request");
  }

  /** The server closes its side as the session's process ends, which is after the rollback. */
  close(): Promise<void> {
    if (this.key !== undefined && this.#answer.end !== "copy") this.#wire.write(message("X"));
    return this.#remote.disconnect(this.#wire);
  }

  readonly #garbled = (): Error =>
    this.#remote.error(
      "does not speak PostgreSQL's protocol without TLS: check the address and protocol given to bridge()",
    );

  #absorb(next: Buffer, answer: Answer): void {
    const type = typeOf(next);
    if ((answer.size += next.length) > MOST_BYTES) throw tooMuch("replies");
    if (type === "R" && next.readInt32BE(5) !== 0) {
      this.#challenge = next;
      answer.end = "password";
      return;
    }
    if (type === "Z") {
      this.status = String.fromCharCode(next[5]!);
      answer.end = answer.steps === Infinity ? "ready" : "skipping";
      if (answer.end === "skipping") return;
    } else if (type === "E") {
      if (answer.error === undefined && answer.steps < Infinity) this.#wire.write(SYNC);
      answer.error = noticeOf(next);
    } else if (type === "G") {
      answer.end = "copy";
    } else if (type === "W") {
      throw this.#remote.error("began to replicate, which a bridge cannot simulate");
    } else if (type === "K") {
      this.key = next.subarray(5);
      this.pid = next.readInt32BE(5);
    } else if (LAST_OF_A_STEP.includes(type) && --answer.steps === 0) {
      answer.end = "flushed";
    }
    answer.messages.push(next);
  }

  /** A wrong password or database is reported to the client. These are faults of the test's set-up. */
  #checkLogin(answer: Answer): Answer {
    const remote = this.#remote;
    if (answer.end === "password" && !PasswordProof.canAnswer(this.#challenge!)) {
      throw remote.error(
        "asks for a way of logging in that a bridge lacks: allow scram-sha-256 or trust in pg_hba.conf",
      );
    }
    if (answer.end !== "closed") return answer;
    const { C: code = "", M: said } = answer.error ?? {};
    if (said === undefined) {
      throw remote.error("closed a new connection without an answer: it has died, wants TLS, or is not PostgreSQL");
    }
    if (/^(28000|08)/.test(code) && /\b(no encryption|SSL|TLS|insecure)\b/.test(said)) {
      throw remote.error(
        `refuses this login without TLS, which a bridge does not use: allow it in pg_hba.conf (${said})`,
      );
    }
    if (code === "57P03") throw remote.error(`takes no connections: ${said}`);
    return answer;
  }
}
