/** Cuts what a client sends into commands. */
import { Deque } from "../../../base/deque.ts";
import { RuntimeError } from "../../../base/errors.ts";
import { Inbox, MOST_BYTES, tooMuch } from "../inbox.ts";
import { TLS_HANDSHAKE, usesTls } from "../tls.ts";
import { Command } from "./commands.ts";
import { Frames, leavesOf } from "./frames.ts";

const ARRAY = 0x2a;

export class Requests {
  readonly #sender: string;
  readonly #inbox = new Inbox("requests");
  readonly #frames: Frames;
  readonly #commands = new Deque<{ command: Command; size: number }>();
  #size = 0;

  constructor(sender: string) {
    this.#sender = sender;
    this.#frames = new Frames(this.#inbox, () => this.#garbled());
  }

  get ready(): boolean {
    return this.#commands.size > 0;
  }

  add(chunk: Buffer): void {
    this.#inbox.add(chunk);
    for (let frame; (frame = this.#takeFrame()) !== undefined;) {
      const words = frame[0] === ARRAY ? leavesOf(frame).filter((word) => word !== null) : this.#inlineWords(frame);
      // The server does not answer an empty command.
      if (words.length === 0) continue;
      if ((this.#size += frame.length) > MOST_BYTES) throw tooMuch("requests");
      this.#commands.push({ command: new Command(words), size: frame.length });
    }
  }

  take(): Command {
    const { command, size } = this.#commands.shift();
    this.#size -= size;
    return command;
  }

  #takeFrame(): Buffer | undefined {
    const { bytes } = this.#inbox;
    if (bytes.length === 0) return undefined;
    if (bytes[0] === ARRAY) return this.#frames.take();
    if (bytes[0] === TLS_HANDSHAKE) throw usesTls(this.#sender);
    if (!/[a-z\s]/i.test(String.fromCharCode(bytes[0]!))) throw this.#garbled();
    const end = bytes.indexOf("\n");
    return end < 0 ? undefined : this.#inbox.take(end + 1);
  }

  #inlineWords(line: Buffer): Buffer[] {
    if (/["']/.test(String(line))) {
      throw new RuntimeError(
        `${this.#sender} sent an inline command with quotes, which a bridge cannot read: send an array`,
      );
    }
    return (line.toString("latin1").match(/[^ \t\r\n]+/g) ?? []).map((word) => Buffer.from(word, "latin1"));
  }

  #garbled(): Error {
    return new RuntimeError(
      `${this.#sender} does not speak Redis's protocol: check its port, and the protocol given to bridge()`,
    );
  }
}
