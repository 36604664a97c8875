/** A response's body that is a Node stream. Its stop counts as delivery only when the error reaches a reader. */
import type { Readable } from "node:stream";
import { nextTick } from "../../base/real-timers.ts";
import type { Call } from "../base/call.ts";
import { hasErrorListener } from "./unhandled-errors.ts";

/** Those of undici's bodies. They reject with the error of a stream that has failed. */
const WHOLE_READS = ["arrayBuffer", "blob", "bytes", "json", "text"];

export class NodeBody {
  readonly #stream: Readable;
  readonly #call: Call;
  #iterated = false;

  constructor(stream: Readable, call: Call) {
    this.#stream = stream;
    this.#call = call;
    this.#followIteration();
  }

  /** Whether it is being read by something that an `error` event reaches at once. A loop may be busy in its body. */
  get hasReader(): boolean {
    const stream = this.#stream;
    if (this.#iterated) return false;
    return stream.readableFlowing === true || stream.listenerCount("data") + stream.listenerCount("readable") > 0;
  }

  /** Call it just before the stream is destroyed with the call's error. */
  stopping(): void {
    const stream = this.#stream;
    if (this.#iterated) return;
    if (this.hasReader && hasErrorListener(stream)) return void this.#call.fail();
    stream.once("close", () => this.#awaitReader());
    for (const name of WHOLE_READS) {
      const read = Reflect.get(stream, name) as (() => unknown) | undefined;
      if (typeof read === "function") Reflect.set(stream, name, () => (this.#call.fail(), read.call(stream)));
    }
  }

  /** One that comes after the `error` event would wait for good, so it gets the event again. */
  #awaitReader(): void {
    const stream = this.#stream;
    const onListener = (event: unknown): void => {
      if (event !== "error") return;
      stream.off("newListener", onListener);
      nextTick(() => hasErrorListener(stream) && stream.emit("error", this.#call.fail()));
    };
    stream.on("newListener", onListener);
  }

  #followIteration(): void {
    const stream = this.#stream;
    const iterate = stream[Symbol.asyncIterator];
    const failed = (error: unknown): never => {
      throw this.#call.stopped && error === this.#call.error() ? this.#call.fail() : error;
    };
    stream[Symbol.asyncIterator] = () => {
      this.#iterated = true;
      const iterator = iterate.call(stream);
      const next = iterator.next.bind(iterator);
      iterator.next = (...args) => next(...args).catch(failed);
      return iterator;
    };
  }
}
