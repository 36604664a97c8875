import fsPromises, { type FileHandle } from "node:fs/promises";
import { requireInteger, show } from "../base/errors.ts";
import { checkOptions, type OptionNames } from "../base/options.ts";
import type { Steps } from "../core/strand.ts";
import { perform } from "../core/work.ts";
import { sleep } from "../tasks/sleep.ts";
import { Transport } from "./transport.ts";

const BLOCK_SIZE = 256 * 1024;

export interface SendFileOptions {
  /** Where in the file to begin. 0 by default. */
  offset?: number | null;
  /** The most bytes to send. By default, all to the end of the file. */
  count?: number | null;
}

const KNOWN_OPTIONS: OptionNames<SendFileOptions> = { offset: true, count: true };

/** Reads on Node's thread pool, since sendfile(2) would block the loop on a slow disk. */
export function* sendFile(
  transport: Transport,
  file: string | URL | FileHandle,
  options: SendFileOptions,
): Steps<number> {
  if (!(transport instanceof Transport))
    throw new TypeError(`sendFile() takes a transport, such as writer.transport, not ${show(transport)}`);
  checkOptions("sendFile", options, KNOWN_OPTIONS);
  const offset = requireInteger(options.offset ?? 0, "offset", 0);
  const count = options.count == null ? Infinity : requireInteger(options.count, "count", 0);
  transport.requireUnreserved("sendFile()");
  const byName = typeof file === "string" || file instanceof URL;
  if (!byName && typeof file?.read !== "function")
    throw new TypeError(`sendFile() takes a path or a FileHandle, not ${show(file)}`);

  let handle: FileHandle | undefined;
  let sent = 0;
  transport.reserveFor("sendFile()");
  try {
    transport.requireUsable();
    handle = byName ? yield* perform(() => fsPromises.open(file)) : file;
    const block = Buffer.allocUnsafeSlow(Math.min(BLOCK_SIZE, count));
    while (sent < count) {
      const { bytesRead } = yield* perform(() =>
        handle!.read(block, 0, Math.min(block.length, count - sent), offset + sent),
      );
      if (bytesRead === 0) break;
      yield* sleep(0); // Where a cancellation lands if the peer never holds the transfer back.
      transport.send(block.subarray(0, bytesRead));
      sent += bytesRead;
      yield* transport.untilSent(transport.highWater);
    }
    return sent;
  } finally {
    transport.endReservation();
    if (byName) yield* perform(() => handle?.close());
  }
}
