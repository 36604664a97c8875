import { isUint8Array } from "node:util/types";
import { requireInteger, show } from "../base/errors.ts";
import { checkOptions } from "../base/options.ts";
import { type BaseProtocol, BaseTransport } from "./base-transport.ts";

const DEFAULT_HIGH_WATER = 64 * 1024;

export function requireData(data: unknown): void {
  if (data instanceof Uint8Array || typeof data === "string" || isUint8Array(data)) return;
  throw new TypeError(`data must be a Uint8Array, a Buffer or a string, not ${show(data)}`);
}

/** Flow control for writes: water marks, `pauseWriting` and `resumeWriting`. */
export abstract class WritingTransport<P extends BaseProtocol<never>> extends BaseTransport<P> {
  /** @internal */
  highWater = DEFAULT_HIGH_WATER;
  /** @internal */
  writingPaused = false;
  #lowWater = DEFAULT_HIGH_WATER / 4;
  #resumeQueued = false;

  /** The bytes written and not yet taken by the system. */
  abstract getWriteBufferSize(): number;

  /** The water marks of the write buffer, in bytes. */
  getWriteBufferLimits(): { low: number; high: number } {
    return { low: this.#lowWater, high: this.highWater };
  }

  /** Sets the water marks: by default 64 KiB, and a quarter of that. Given only one, the other keeps the ratio. */
  setWriteBufferLimits(
    limits?: {
      /** With more bytes than this unsent, the protocol gets `pauseWriting`. */
      high?: number | null;
      /** Once they are down to this many, it gets `resumeWriting`. */
      low?: number | null;
    } | null,
  ): void {
    if (typeof limits === "number") throw new TypeError("give the limits as options: { high, low }");
    checkOptions("setWriteBufferLimits", limits, { high: true, low: true });
    const givenLow = limits?.low == null ? undefined : requireInteger(limits.low, "low", 0);
    const high = requireInteger(
      limits?.high ?? (givenLow === undefined ? DEFAULT_HIGH_WATER : 4 * givenLow),
      "high",
      0,
    );
    this.#lowWater = requireInteger(givenLow ?? Math.floor(high / 4), "low", 0, high);
    this.highWater = high;
    this.pauseIfFull();
    this.resumeIfDrained();
  }

  /** Closes at once, and drops what is unsent. */
  abort(): void {
    this.lose(undefined);
  }

  /** @internal */
  pauseIfFull(): void {
    if (this.writingPaused || this.lost || this.getWriteBufferSize() <= this.highWater) return;
    this.writingPaused = true;
    this.notify("pauseWriting");
  }

  /** @internal Queued, because a channel may report progress from inside another transport's `write`. */
  resumeIfDrained(): void {
    if (!this.writingPaused || this.#resumeQueued || this.getWriteBufferSize() > this.#lowWater) return;
    this.#resumeQueued = true;
    this.loop.scheduler.enqueue({
      run: () => {
        this.#resumeQueued = false;
        if (this.lost || this.getWriteBufferSize() > this.#lowWater) return;
        this.writingPaused = false;
        this.notify("resumeWriting");
      },
    });
  }
}
