/** Values, as they cross between threads and processes. */
import { isArrayBuffer } from "node:util/types";
import type { WorkerOptions } from "node:worker_threads";

/** Its name in `@types/node` differs between versions. */
export type Transferable = NonNullable<WorkerOptions["transferList"]>[number];

const transfers = new WeakMap<object, readonly Transferable[]>();

function coversItsBuffer(view: ArrayBufferView): boolean {
  return view.byteLength === view.buffer.byteLength;
}

/**
 * Marks an argument or a result to be moved to the other thread instead of copied, and gives it back. `parts` are the
 * buffers and ports inside it to move; by default it is one itself. A view of part of a buffer is copied.
 */
export function transfer<T extends object>(value: T, parts?: readonly (Transferable | ArrayBufferView)[] | null): T {
  const movable = (parts ?? [value]).flatMap((part) => {
    if (!ArrayBuffer.isView(part)) return [part as Transferable];
    return coversItsBuffer(part) && isArrayBuffer(part.buffer) ? [part.buffer] : [];
  });
  transfers.set(value, movable);
  return value;
}

/** A list of values. Cloning would turn the Buffers among them into plain Uint8Arrays, so their places are noted. */
export interface Packed {
  values: unknown[];
  buffers?: number[];
}

/** Adds what is to be moved to `transferList`. */
export function pack(values: unknown[], transferList: Transferable[]): Packed {
  let packed: Packed = { values };
  for (let i = 0; i < values.length; i++) {
    const value = values[i];
    if (typeof value !== "object" || value === null) continue;
    for (const part of transfers.get(value) ?? []) if (!transferList.includes(part)) transferList.push(part);
    transfers.delete(value);
    if (!Buffer.isBuffer(value)) continue;
    if (packed.buffers === undefined) packed = { values: [...values], buffers: [] };
    packed.buffers!.push(i);
    // Cloning a view clones all the memory under it, which may hold other connections' bytes.
    if (!coversItsBuffer(value) && isArrayBuffer(value.buffer)) packed.values[i] = new Uint8Array(value);
  }
  return packed;
}

export function unpack({ values, buffers }: Packed): unknown[] {
  for (const i of buffers ?? []) {
    const view = values[i] as Uint8Array;
    values[i] = Buffer.from(view.buffer, view.byteOffset, view.byteLength);
  }
  return values;
}

export function cloneFailure(what: string, cause: unknown): TypeError {
  const advice = "send plain data, buffers or ports";
  return new TypeError(`${what} could not be cloned (${(cause as Error)?.message}): ${advice}`, { cause });
}
