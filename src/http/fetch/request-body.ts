import { Deque } from "../../base/deque.ts";
import type { TimerHandle } from "../../core/handle.ts";
import type { LoopFacade } from "../../core/loop/loop-facade.ts";

/** Once this much of a body waits to be read, the connection is read no further. */
const MOST_BUFFERED = 256 * 1024;
/** About what a chunk takes beyond its bytes. A client chooses how small they are. */
const CHUNK_OVERHEAD = 256;
/** Seconds for which a handler that has answered may leave a full buffer unread. */
const LONGEST_STALL = 1;

/** The error with which Node fails a body that was cut short. */
function abortedError(): Error {
  return Object.assign(new Error("aborted"), { code: "ECONNRESET" });
}

/** The body of one request, between its connection and the stream that the handler reads. */
export class RequestBody {
  /** What reading it fails with, if it was cut short or dropped. */
  error: Error | undefined = undefined;
  readonly #onRoom: () => void;
  #chunks = new Deque<Uint8Array>();
  #buffered = 0;
  #controller: ReadableStreamDefaultController<Uint8Array> | undefined = undefined;
  #stream: ReadableStream<Uint8Array> | undefined = undefined;
  #readerWaits = false;
  #complete = false;
  #discarding = false;
  #stalled = false;
  #stallTimer: TimerHandle | undefined = undefined;

  /** `onRoom` is called when it is no longer `full`. */
  constructor(onRoom: () => void) {
    this.#onRoom = onRoom;
  }

  get full(): boolean {
    return this.#buffered >= MOST_BUFFERED;
  }

  /** Call it once. */
  open(): ReadableStream<Uint8Array> {
    const source = {
      start: (controller: ReadableStreamDefaultController<Uint8Array>): void => void (this.#controller = controller),
      pull: (): void => this.#pull(),
      cancel: (): void => this.#discard(),
    };
    return (this.#stream = new ReadableStream(source, { highWaterMark: 0 }));
  }

  push(chunk: Uint8Array): void {
    if (this.#discarding) return;
    if (this.#readerWaits) {
      this.#readerWaits = false;
      return this.#controller!.enqueue(chunk);
    }
    this.#chunks.push(chunk);
    this.#buffered += chunk.length + CHUNK_OVERHEAD;
  }

  end(): void {
    this.#complete = true;
    this.#stallTimer?.cancel();
    if (this.#readerWaits) this.#pull();
  }

  /** No more of it will come. A body that is all here can still be read. */
  cutShort(): void {
    if (!this.#complete) this.#fail(abortedError());
  }

  /** The response has ended. Unless the handler is reading, the rest must not hold up the connection's next request. */
  release(loop: LoopFacade): void {
    if (this.#complete || this.#discarding) return;
    if (this.#stream?.locked !== true || (this.#stalled && this.full))
      return this.#fail(
        new Error("the request's body was dropped after its response ended: read it before you answer"),
      );
    this.#stalled = true;
    this.#stallTimer = loop.callLater(LONGEST_STALL, () => this.release(loop));
  }

  #pull(): void {
    this.#readerWaits = this.#stalled = false;
    if (this.#chunks.size > 0) {
      const chunk = this.#chunks.shift();
      this.#free(chunk.length + CHUNK_OVERHEAD);
      this.#controller!.enqueue(chunk);
    } else if (this.#complete) this.#controller!.close();
    else this.#readerWaits = true;
  }

  #free(size: number): void {
    const wasFull = this.full;
    this.#buffered -= size;
    if (wasFull && !this.full) this.#onRoom();
  }

  #fail(error: Error): void {
    if (this.#discarding) return;
    this.error = error;
    this.#discard();
    this.#controller?.error(error);
  }

  #discard(): void {
    this.#discarding = true;
    this.#stallTimer?.cancel();
    this.#readerWaits = false;
    this.#chunks = new Deque();
    this.#free(this.#buffered);
  }
}
