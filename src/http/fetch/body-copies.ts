/**
 * A `Response` keeps a copy of the bytes that it is given. For large ones, fresh memory costs several times as much as
 * the copying, so the memory of those that have been sent is used again.
 */
import { copyOf } from "../../drivers/bytes.ts";

const [SMALLEST_REUSED, LARGEST_REUSED] = [64 * 1024, 8 * 1024 * 1024];
const MOST_SPARE_BYTES = 16 * 1024 * 1024;

const inUse = new WeakSet<Uint8Array>();
/** Oldest first. */
const spares: ArrayBufferLike[] = [];
let spareBytes = 0;

export function copyBody(bytes: Uint8Array): Uint8Array {
  const { length } = bytes;
  if (length <= SMALLEST_REUSED || length > LARGEST_REUSED) return copyOf(bytes);
  const index = spares.findLastIndex(({ byteLength }) => byteLength >= length && byteLength <= 2 * length);
  const [spare] = index < 0 ? [] : spares.splice(index, 1);
  spareBytes -= spare?.byteLength ?? 0;
  const copy = new Uint8Array(spare ?? Buffer.allocUnsafeSlow(length).buffer, 0, length);
  copy.set(bytes);
  inUse.add(copy);
  return copy;
}

/** Nothing may read `body` any more. It does nothing unless that came from `copyBody`. */
export function recycleBody(body: Uint8Array): void {
  if (!inUse.delete(body)) return;
  spares.push(body.buffer);
  spareBytes += body.buffer.byteLength;
  while (spareBytes > MOST_SPARE_BYTES) spareBytes -= spares.shift()!.byteLength;
}

export function dropSpareBodies(): void {
  spares.length = spareBytes = 0;
}
