import type { Readable, Writable } from "node:stream";
import { setImmediate } from "../../base/real-timers.ts";
import type { Scheduler } from "../../scheduler/scheduler.ts";
import type { ChannelOwner } from "../driver.ts";
import { watchForHangUp } from "../system/hang-ups.ts";
import { descriptorOf } from "./socket-channel.ts";
import { StreamChannel } from "./stream-channel.ts";

function isStandardOutput(stream: Readable | Writable): boolean {
  const { fd } = stream as { fd?: unknown };
  return (fd === 1 && stream === process.stdout) || (fd === 2 && stream === process.stderr);
}

/** One direction of any Node stream. */
export class PipeChannel extends StreamChannel {
  readonly canEndOutput = true;
  /** Whether someone else may be using the stream's other direction, as with a zlib stream. */
  readonly #shared: boolean;
  #stopWatching: (() => void) | undefined;

  constructor(scheduler: Scheduler, input: Readable | undefined, output: Writable | undefined, shared: boolean) {
    super(scheduler, input, output);
    this.#shared = shared;
  }

  override open(owner: ChannelOwner): void {
    const { output } = this;
    // Someone who reads the other direction must first get what is left of it.
    const isReadToo = this.#shared && (output as Partial<Readable> | undefined)?.readable === true;
    const fd = output === undefined || output.destroyed || isReadToo ? undefined : descriptorOf(output);
    // Put off until Node has reported the writes that it has finished, which must not count as unsent.
    if (fd !== undefined) this.#stopWatching = watchForHangUp(fd, () => setImmediate(() => this.readerGone()));
    super.open(owner);
  }

  override close(): void {
    const { output } = this;
    if (output === undefined || isStandardOutput(output)) this.finish();
    else output.end(() => this.finish(output.errored));
  }

  info(name: string): unknown {
    const stream = (this.input ?? this.output)!;
    return name === "pipe" ? stream : name === "fd" ? descriptorOf(stream) : undefined;
  }

  protected override release(stream: Readable | Writable): void {
    this.#stopWatching?.();
    const endedWell = this.input === undefined ? this.output!.writableFinished : this.inputEnded;
    if (!isStandardOutput(stream) && !(this.#shared && endedWell)) super.release(stream);
  }
}
