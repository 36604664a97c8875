/** Cuts what a client sends into requests, each of which runs one Query or Execute at most. */
import { Deque } from "../../../base/deque.ts";
import { RuntimeError } from "../../../base/errors.ts";
import { Inbox, MOST_BYTES, tooMuch } from "../inbox.ts";
import type { Secrets } from "../secrets.ts";
import { TLS_HANDSHAKE, usesTls } from "../tls.ts";
import { describeStatement } from "./describe.ts";
import { Fields, GSS_REQUEST, SSL_REQUEST, takeMessage, typeOf } from "./messages.ts";

/** The server's own limit. */
const LONGEST_STARTUP = 10_000;

/** Parse, Bind, Describe and Close. They are kept until a message that makes the server act or answer. */
const PREPARES = "PBDC";
/** CopyData, and the Flush and Sync that the server ignores during a copy. */
const WITHIN_COPY = "dHS";

export interface Request {
  readonly messages: readonly Buffer[];
  /** The letters of its messages. */
  readonly types: string;
  /** What it runs or prepares, or "". */
  readonly sql: string;
  /** The same for a report, with its parameters. */
  readonly shown: string;
}

export class Requests {
  /** The server waits for COPY's data, which is sent to it all at once: it would fail or take locks at no fixed point. */
  copying = false;
  readonly #sender: string;
  readonly #secrets: Secrets;
  readonly #inbox = new Inbox("requests");
  /** Those without a letter. */
  readonly #openings = new Deque<Buffer>();
  #opened = false;
  readonly #messages = new Deque<Buffer>();
  /** The first messages, which are not yet a whole request. */
  #begun: Buffer[] = [];
  #size = 0;
  readonly #statements = new Map<string, string>();
  readonly #portals = new Map<string, Pick<Request, "sql" | "shown">>();

  constructor(sender: string, secrets: Secrets) {
    this.#sender = sender;
    this.#secrets = secrets;
  }

  get ready(): boolean {
    const kept = this.copying ? WITHIN_COPY : PREPARES;
    while (this.#messages.size > 0 && kept.includes(typeOf(this.#messages.peek()!)))
      this.#begun.push(this.#messages.shift());
    return this.#openings.size > 0 || this.#messages.size > 0;
  }

  add(chunk: Buffer): void {
    if ((this.#size += chunk.length) > MOST_BYTES) throw tooMuch("requests");
    this.#inbox.add(chunk);
    while (!this.#opened) if (!this.#frameOpening()) return;
    for (let next; (next = takeMessage(this.#inbox, this.#garbled)) !== undefined;) this.#messages.push(next);
  }

  takeOpening(): Buffer | undefined {
    return this.#openings.size > 0 ? this.#openings.shift() : undefined;
  }

  /** Only when `ready`. */
  take(): Request {
    const messages = this.#begun;
    this.#begun = [];
    // After an error in the others the server would skip a Query, and never answer it.
    const alone = !this.copying && messages.length > 0 && !"ESH".includes(typeOf(this.#messages.peek()!));
    if (!alone) messages.push(this.#messages.shift());
    const following = this.#messages.peek();
    if (typeOf(messages.at(-1)!) === "E" && following !== undefined && "SH".includes(typeOf(following)))
      messages.push(this.#messages.shift());
    let statement = { sql: "", shown: "" };
    for (const each of messages) {
      this.#size -= each.length;
      statement = this.#statementOf(each) ?? statement;
    }
    return { messages, types: messages.map(typeOf).join(""), ...statement };
  }

  readonly #garbled = (): Error =>
    new RuntimeError(
      `${this.#sender} does not speak PostgreSQL's protocol: check its port, and the protocol given to bridge()`,
    );

  #frameOpening(): boolean {
    const { bytes } = this.#inbox;
    if (bytes[0] === TLS_HANDSHAKE) throw usesTls(this.#sender);
    if (bytes.length < 4) return false;
    const length = bytes.readInt32BE(0);
    if (length < 8 || length > LONGEST_STARTUP) throw this.#garbled();
    if (bytes.length < length) return false;
    this.#opened = ![SSL_REQUEST, GSS_REQUEST].includes(bytes.readInt32BE(4));
    this.#openings.push(this.#inbox.take(length));
    return true;
  }

  #statementOf(whole: Buffer): Pick<Request, "sql" | "shown"> | undefined {
    const fields = new Fields(whole);
    const described = (sql: string, bind?: Fields): Pick<Request, "sql" | "shown"> => ({
      sql,
      shown: describeStatement(sql, bind, this.#secrets),
    });
    switch (typeOf(whole)) {
      case "Q":
        return described(fields.text());
      case "P": {
        const [name, sql] = [fields.text(), fields.text()];
        this.#statements.set(name, sql);
        return described(sql);
      }
      case "B": {
        const [portal, name] = [fields.text(), fields.text()];
        const bound = described(this.#statements.get(name) ?? `EXECUTE ${name}`, fields);
        this.#portals.set(portal, bound);
        return bound;
      }
      case "E":
        return this.#portals.get(fields.text());
      case "C":
        (String(fields.bytes(1)) === "S" ? this.#statements : this.#portals).delete(fields.text());
    }
    return undefined;
  }
}
