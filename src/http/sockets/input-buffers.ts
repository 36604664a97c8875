/**
 * Room for large reads that only the HTTP parser will see. It copies a body out of them, so they can be used again.
 * Fresh ones would double the memory that an upload turns over, and with it the number of full collections.
 */
import { copyOf } from "../../drivers/bytes.ts";
import { NODE_MAJOR } from "./node-internals.ts";

export const SMALLEST_REUSED = 32 * 1024;
const ROOM = 256 * 1024;
const MOST_SPARES = 16;
/** Known to copy bodies, which the tests show. A parser that gave out views of its input would see them overwritten. */
const PARSER_COPIES = NODE_MAJOR <= 24;

const spares: ArrayBufferLike[] = [];

export function copyForParser(bytes: Uint8Array): Buffer {
  if (bytes.length < SMALLEST_REUSED || bytes.length > ROOM || !PARSER_COPIES) return copyOf(bytes);
  const copy = Buffer.from(spares.pop() ?? Buffer.allocUnsafeSlow(ROOM).buffer, 0, bytes.length);
  copy.set(bytes);
  return copy;
}

/** Nothing may hold any part of `chunk`. */
export function reuse(chunk: Buffer): void {
  if (
    chunk.length >= SMALLEST_REUSED &&
    chunk.buffer.byteLength === ROOM &&
    PARSER_COPIES &&
    spares.length < MOST_SPARES
  )
    spares.push(chunk.buffer);
}
