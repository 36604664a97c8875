/** The stream of a COPY. Its statement goes on running after the query has given it. */
import type { Duplex } from "node:stream";

export function isStream(value: unknown): value is Duplex {
  return typeof (value as Partial<Duplex> | undefined)?.destroy === "function";
}

export class Copy {
  /** Whether the server has been told that all the data is there. Only it can then say whether the COPY was stopped. */
  isComplete = false;
  readonly #stream: Duplex;

  /** `translate` gives the error that the program should see for one of the server's. */
  constructor(stream: Duplex, translate: (error: Error) => Error) {
    this.#stream = stream;
    const destroy = stream.destroy.bind(stream);
    stream.destroy = (error) => destroy(error && translate(error));
    if (typeof stream._final !== "function") return;
    const final = stream._final.bind(stream);
    stream._final = (callback) => {
      this.isComplete = true;
      final((error) => callback(error && translate(error)));
    };
  }

  /** Whether an error would reach the program. */
  get hasErrorListener(): boolean {
    return !this.#stream.destroyed && this.#stream.listenerCount("error") > 0;
  }

  fail(error: Error): void {
    const stream = this.#stream;
    stream.on("error", () => {}).destroy(error);
    if (typeof stream.push !== "function") return;
    // What the server still sends must be read and dropped, or its last message would never be seen.
    stream.push = () => true;
    stream._read(0);
  }
}
