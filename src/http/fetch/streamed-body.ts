import { isUint8Array } from "node:util/types";
import { show } from "../../base/errors.ts";
import { nextTurn } from "../../base/real-timers.ts";
import type { Job } from "../../scheduler/scheduler.ts";
import { whenCodeStops } from "../one-by-one.ts";
import type { Reply } from "./reply.ts";
import type { ResponseHead } from "./response-head.ts";

/** The head waits for about this much of a body that is ready at once, so that it can give its length. */
const MOST_HELD = 64 * 1024;
/** A fast stream to a fast client lets Node poll after so many bytes. */
const MOST_IN_A_TURN = 1024 * 1024;
/** A chunk counts as this many bytes more than it has. */
const CHUNK_OVERHEAD = 1024;

function bytesOf(chunk: unknown): Uint8Array {
  if (isUint8Array(chunk)) return chunk;
  if (typeof chunk === "string") return Buffer.from(chunk);
  throw new TypeError(`a response's stream must give Uint8Arrays, not ${show(chunk)}`);
}

/** Sends a response whose body is a stream, no faster than its client reads. */
export class StreamedBody implements Job {
  readonly #reply: Reply;
  readonly #head: ResponseHead;
  readonly #reader: ReadableStreamDefaultReader<unknown>;
  /** Until the head is sent. */
  #held: Uint8Array[] | undefined = [];
  #hasRoom = true;
  #onRoom: (() => void) | undefined = undefined;
  #ended = false;

  constructor(reply: Reply, head: ResponseHead, stream: ReadableStream) {
    this.#reply = reply;
    this.#head = head;
    this.#reader = stream.getReader();
  }

  get begun(): boolean {
    return this.#held === undefined;
  }

  /** Gives false if the reply closed first. */
  async send(): Promise<boolean> {
    whenCodeStops(this);
    try {
      return await this.#pump();
    } catch (error) {
      this.cancel(error);
      throw error;
    } finally {
      this.#ended = true;
    }
  }

  drained(): void {
    this.#hasRoom = true;
    this.#onRoom?.();
  }

  cancel(reason: unknown): void {
    this.#reader.cancel(reason).catch(() => {});
    this.drained();
  }

  /** Sends the head, and what has been held. */
  run(): void {
    const held = this.#held;
    if (held === undefined || this.#ended || !this.#reply.open) return;
    this.#held = undefined;
    this.#reply.begin(this.#head);
    for (const chunk of held) this.#hasRoom = this.#reply.write(chunk);
  }

  async #pump(): Promise<boolean> {
    const [reply, promised] = [this.#reply, this.#head.length];
    let [size, sinceTurn] = [0, 0];
    for (;;) {
      const { done, value } = await this.#reader.read();
      if (!reply.open) return false;
      if (done) break;
      const chunk = bytesOf(value);
      size += chunk.length;
      if (promised !== undefined && size > promised) break;
      if (sinceTurn > MOST_HELD) this.run();
      if (this.#held === undefined) this.#hasRoom = reply.write(chunk);
      else this.#held.push(chunk);
      sinceTurn += chunk.length + CHUNK_OVERHEAD;
      if (!this.#hasRoom) await new Promise<void>((resolve) => (this.#onRoom = resolve));
      if (sinceTurn > MOST_IN_A_TURN && this.begun) sinceTurn = (await nextTurn(), 0);
    }
    if (promised !== undefined && size !== promised) {
      const found = size > promised ? "more" : String(size);
      throw new RangeError(
        `the response's Content-Length is ${promised}, but its body has ${found}: correct it, or leave it out`,
      );
    }
    if (!this.begun) this.#head.length = size;
    this.run();
    reply.end();
    return true;
  }
}
