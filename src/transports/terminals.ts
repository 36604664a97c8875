/**
 * Streams over a terminal's descriptor. Node's own classes are made for the process's terminal: `tty.WriteStream` blocks,
 * and both reopen the device where they can, and then never close the descriptor that they were given.
 */
import fs from "node:fs";
import type { Socket } from "node:net";
import tty from "node:tty";
import { statsOfDescriptor } from "../base/file-stats.ts";
import { optionalSyscalls } from "../drivers/system/probes.ts";
import { descriptorOf } from "../drivers/node/socket-channel.ts";
import { nonBlockingWriter } from "../drivers/system/node-pipe.ts";

/** A terminal has both directions, so a reader and a writer may take over the same descriptor. The last one closes it. */
const takenOver = new Map<number, { streams: number; closedByNode: boolean }>();

export function terminalStream(fd: number, readable: boolean): Socket {
  const syscalls = optionalSyscalls();
  const given = syscalls?.check(syscalls.duplicate(fd), "dup") ?? fd;
  let stream: Socket | undefined;
  try {
    stream = readable ? new tty.ReadStream(given) : (nonBlockingWriter(given) ?? new tty.WriteStream(given));
  } finally {
    if (given !== fd && (stream === undefined || descriptorOf(stream) !== given)) syscalls!.close(given);
  }
  if (fd > 2) closeWithLastStream(fd, stream);
  return stream;
}

function closeWithLastStream(fd: number, stream: Socket): void {
  const use = takenOver.get(fd) ?? { streams: 0, closedByNode: false };
  takenOver.set(fd, use);
  use.streams++;
  use.closedByNode ||= (descriptorOf(stream) ?? fd) === fd;
  // Not at the close event, which comes after the transport has said that it is closed.
  const destroy = stream._destroy.bind(stream);
  stream._destroy = (error, done) => {
    destroy(error, done);
    if (--use.streams > 0) return;
    takenOver.delete(fd);
    try {
      if (!use.closedByNode && statsOfDescriptor(fd).isCharacterDevice()) fs.closeSync(fd);
    } catch {
      // The program has closed it itself.
    }
  };
}
