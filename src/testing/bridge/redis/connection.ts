/** One real connection to Redis: knowing when the reply to what was sent is whole. */
import { MOST_BYTES, tooMuch } from "../inbox.ts";
import type { Remote, Wire } from "../remote.ts";
import { encode, Frames, isError, leavesOf } from "./frames.ts";

const PUSH = 0x3e;
const ARRAY = 0x2a;
const MARK = "asyncio-ts: end of the replies";
const PING = encode(["PING", MARK]);

type Words = readonly (Buffer | string)[];

export interface Reply {
  /** With the messages that came before it. */
  readonly frames: Buffer[];
  end: "answered" | "closed" | undefined;
}

export class Connection {
  /** Whether the server has ever answered on it. */
  hasReplied = false;
  readonly #remote: Remote;
  readonly #wire: Wire;
  readonly #frames: Frames;
  #reply: Reply = { frames: [], end: "answered" };
  #size = 0;
  /** Set while the reply ends with the answer to the bridge's PING: how many errors may come before that answer. */
  #errorsBeforeMark: number | undefined;
  /** In RESP 2, where a message looks like any array. */
  #subscribed = false;

  private constructor(remote: Remote, wire: Wire) {
    this.#remote = remote;
    this.#wire = wire;
    this.#frames = new Frames(wire.inbox, () =>
      remote.error("does not speak Redis's protocol without TLS: check the address and protocol given to bridge()"),
    );
  }

  static async open(remote: Remote): Promise<Connection> {
    return new Connection(remote, await remote.connect());
  }

  get closed(): boolean {
    return this.#wire.closed;
  }

  /** For a command with one reply. Use `poll` to fill that in. */
  send(words: Words): Reply {
    return this.#expect(undefined, encode(words));
  }

  async ask(words: Words): Promise<Reply> {
    return this.#whole(this.send(words));
  }

  /** For a command with any number of replies, or for none: gives all that the server says before it answers a PING. */
  drain(words?: Words): Promise<Reply> {
    return this.#whole(words === undefined ? this.#expect(0, PING) : this.#expect(1, encode(words), PING));
  }

  /** Gives whether the latest reply is whole. What comes after that is left for the next one. */
  poll(): boolean {
    const reply = this.#reply;
    while (reply.end === undefined) {
      const frame = this.#frames.take();
      if (frame !== undefined) this.#absorb(frame, reply);
      else if (this.#wire.closed) reply.end = "closed";
      else return false;
    }
    return true;
  }

  close(): Promise<void> {
    return this.#remote.disconnect(this.#wire);
  }

  #expect(errorsBeforeMark: number | undefined, ...bytes: Buffer[]): Reply {
    this.#errorsBeforeMark = errorsBeforeMark;
    this.#size = 0;
    this.#wire.write(...bytes);
    return (this.#reply = { frames: [], end: undefined });
  }

  async #whole(reply: Reply): Promise<Reply> {
    await this.#remote.until(() => this.poll());
    return reply;
  }

  #absorb(frame: Buffer, reply: Reply): void {
    this.hasReplied = true;
    if ((this.#size += frame.length) > MOST_BYTES) throw tooMuch("replies");
    const [first, second] = frame[0] === PUSH ? [] : leavesOf(frame, 2).map((leaf) => leaf?.toString("latin1", 0, 64));
    if (this.#errorsBeforeMark === undefined) {
      const isMessage =
        frame[0] === PUSH || (this.#subscribed && frame[0] === ARRAY && /^[ps]?message$/.test(first ?? ""));
      if (!isMessage) reply.end = "answered";
      if (first === "RESET") this.#subscribed = false;
    } else if (
      isError(frame) ? this.#errorsBeforeMark-- === 0 : first === MARK || (first === "pong" && second === MARK)
    ) {
      // A user who may not PING gets an error for it, which marks the end as well.
      if (!isError(frame)) this.#subscribed = first === "pong";
      reply.end = "answered";
      return;
    } else if (!isError(frame) && /^[ps]?(un)?subscribe$/.test(String(leavesOf(frame, 1)[0]))) {
      this.#errorsBeforeMark = 0;
    }
    reply.frames.push(frame);
  }
}
