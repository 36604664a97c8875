/**
 * What jobs print. Node leaves a worker's output in the worker until the other side asks for more, so it is lost if
 * either ends first. Here it has left the worker by the time `write` returns.
 */
import { writeSync } from "node:fs";
import type { MessagePort } from "node:worker_threads";
import { isPipeOrSocket } from "../../base/file-stats.ts";

type StreamName = "stdout" | "stderr";

export interface Output {
  kind: "output";
  stream: StreamName;
  data: string | Uint8Array;
}

/** A thread waits once its parent has this much of its output still to print. */
const LARGEST_BACKLOG = 1024 * 1024;
const COST_OF_A_MESSAGE = 256;
/** A parent that prints nothing for this long may be blocked on the job, so the job goes on. */
const STALL_TIMEOUT_MS = 1000;

const STREAMS = ["stdout", "stderr"] as const;

function costOf({ data }: Output): number {
  return Math.min(data.length + COST_OF_A_MESSAGE, LARGEST_BACKLOG);
}

export function pause(milliseconds: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);
}

/** Shared by a thread and its parent: the cost of the output that is on its way. */
export function newBacklog(): Int32Array {
  return new Int32Array(new SharedArrayBuffer(4));
}

/** In the parent. Gives the cost, which it takes off `backlog`. */
export function print(output: Output, backlog: Int32Array | undefined): number {
  const cost = costOf(output);
  if (backlog !== undefined) {
    const before = Atomics.sub(backlog, 0, cost);
    if (before > LARGEST_BACKLOG / 2 && before - cost <= LARGEST_BACKLOG / 2) Atomics.notify(backlog, 0);
  }
  process[output.stream].write(output.data);
  return cost;
}

function redirect(stream: NodeJS.WriteStream, write: (data: string | Uint8Array) => void): void {
  stream._writev = undefined;
  stream._write = (chunk: string | Uint8Array, encoding, done) => {
    try {
      write(typeof chunk === "string" && encoding !== "utf8" ? Buffer.from(chunk, encoding) : chunk);
    } catch (error) {
      return done(error as Error);
    }
    done();
  };
}

/** In a thread. Its output takes the same port as its results, so it is printed before they are known. */
export function sendOutputTo(port: MessagePort, backlog: Int32Array): void {
  /** While the backlog is exactly this, the parent has printed nothing since the last wait for it ran out. */
  let stalledAt: number | undefined;
  for (const stream of STREAMS) {
    redirect(process[stream], (data) => {
      const output: Output = { kind: "output", stream, data: typeof data === "string" ? data : new Uint8Array(data) };
      let size = Atomics.load(backlog, 0);
      while (size > LARGEST_BACKLOG && size !== stalledAt) {
        if (Atomics.wait(backlog, 0, size, STALL_TIMEOUT_MS) === "timed-out") stalledAt = size;
        size = Atomics.load(backlog, 0);
      }
      const before = Atomics.add(backlog, 0, costOf(output));
      stalledAt = before === stalledAt ? before + costOf(output) : undefined;
      port.postMessage(output);
    });
  }
}

/** In a process. Node writes to files and terminals at once, but to a full pipe only when its loop next runs. */
export function writeOutputAtOnce(): void {
  for (const [fd, stream] of STREAMS.map((name, i) => [i + 1, name] as const)) {
    if (process.platform === "win32" || !isPipeOrSocket(fd)) continue;
    redirect(process[stream], (data) => {
      const bytes = typeof data === "string" ? Buffer.from(data) : data;
      for (let written = 0; written < bytes.length;) {
        try {
          written += writeSync(fd, bytes, written);
        } catch (error) {
          if ((error as NodeJS.ErrnoException).code !== "EAGAIN") throw error;
          // The pipe is full, and the write must stay synchronous.
          pause(1);
        }
      }
    });
  }
}
