/** Descriptors, Node streams and Web streams as channels. */
import fs from "node:fs";
import net from "node:net";
import nodeStream, { type Readable, type Writable } from "node:stream";
import type { ReadableStream as NodeReadableStream } from "node:stream/web";
import tty from "node:tty";
import { requireInteger, show } from "../base/errors.ts";
import { isPipeOrSocket } from "../base/file-stats.ts";
import type { Scheduler } from "../scheduler/scheduler.ts";
import type { Channel } from "../drivers/driver.ts";
import { PipeChannel } from "../drivers/node/pipe-channel.ts";
import { terminalStream } from "./terminals.ts";

/** A file descriptor, a Node stream such as `process.stdin`, or a Web stream. */
export type ReadablePipe = number | NodeJS.ReadableStream | ReadableStream<Uint8Array> | NodeReadableStream<Uint8Array>;
/**
 * A file descriptor, a Node stream such as `process.stdout`, or a Web stream.
 *
 * A reader and a writer may share a terminal's descriptor, and the last of them closes it. A slow terminal holds its
 * writer back as a slow peer does. Descriptors 1 and 2 are written through `process.stdout` and `process.stderr`, to
 * keep their order with `console.log`. So they are never closed, and they block on a terminal as Node's do.
 *
 * When the reader of a pipe goes away, the writing transport closes at once, with `EPIPE` if anything was unsent. After
 * a later write, `drain()` and `waitClosed()` throw `EPIPE`. Closing at once needs Linux and koffi. Elsewhere, and in a
 * `Worker` of your own, the next write finds out.
 */
export type WritablePipe = number | NodeJS.WritableStream | WritableStream<Uint8Array>;

/** Pipes, sockets and terminals are polled; anything else, such as a file, goes through Node's thread pool. */
export function streamOfDescriptor(fd: number, readable: boolean): Readable | Writable {
  requireInteger(fd, "a file descriptor", 0);
  if (readable && fd === 0) return process.stdin;
  if (!readable && (fd === 1 || fd === 2)) return fd === 1 ? process.stdout : process.stderr;
  if (isPipeOrSocket(fd)) return new net.Socket({ fd, readable, writable: !readable });
  if (tty.isatty(fd)) return terminalStream(fd, readable);
  return readable ? fs.createReadStream("", { fd }) : fs.createWriteStream("", { fd });
}

function has(value: unknown, method: string): boolean {
  return typeof (value as Record<string, unknown> | undefined)?.[method] === "function";
}

export function readChannel(scheduler: Scheduler, source: ReadablePipe): Channel {
  let stream = source as Readable;
  if (typeof source === "number") stream = streamOfDescriptor(source, true) as Readable;
  else if (has(source, "getReader")) stream = nodeStream.Readable.fromWeb(source as NodeReadableStream);
  else if (!has(source, "read") || !has(source, "pause")) {
    throw new TypeError(`expected a readable Node or Web stream, or a file descriptor, not ${show(source)}`);
  }
  return new PipeChannel(scheduler, stream, undefined, stream === source);
}

export function writeChannel(scheduler: Scheduler, sink: WritablePipe): Channel {
  let stream = sink as Writable;
  if (typeof sink === "number") stream = streamOfDescriptor(sink, false) as Writable;
  else if (has(sink, "getWriter")) stream = nodeStream.Writable.fromWeb(sink as WritableStream);
  else if (!has(sink, "write") || !has(sink, "cork")) {
    throw new TypeError(`expected a writable Node or Web stream, or a file descriptor, not ${show(sink)}`);
  }
  return new PipeChannel(scheduler, undefined, stream, stream === sink);
}
