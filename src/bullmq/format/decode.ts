/** The reverse of encode.ts. It makes only the kinds of object that are listed here, whatever a message names. */
import { show } from "../../base/errors.ts";
import { define, type ErrorParts, unpackThrown } from "../../threads/messages/thrown.ts";
import type { Encoded, Item, Row } from "./encode.ts";

const VIEWS = new Set(
  `DataView Int8Array Uint8Array Uint8ClampedArray Int16Array Uint16Array Int32Array Uint32Array
  Float16Array Float32Array Float64Array BigInt64Array BigUint64Array`.split(/\s+/),
);

function primitive(item: Item | undefined): unknown {
  if (!Array.isArray(item)) return item;
  if (item[0] === "undefined") return undefined;
  if (item[0] === "number") return Number(item[1]);
  if (item[0] === "bigint") return BigInt(item[1]);
  throw new TypeError(`${show(item)} is not a value`);
}

/** Memory of its own: a small Buffer is a view of a pool, which may hold other jobs' bytes. */
function bytes(base64: Item | undefined): ArrayBuffer {
  return new Uint8Array(Buffer.from(base64 as string, "base64")).buffer;
}

/** A row's object, still empty if it holds others, since those may lead back to it. */
function create([kind, first, second]: Row): object {
  switch (kind) {
    case "Object":
      return {};
    case "Array":
      return [];
    case "SparseArray":
      return new Array<unknown>(first as number);
    case "Map":
      return new Map();
    case "Set":
      return new Set();
    case "Error":
      return new Error();
    case "Date":
      return new Date(primitive(first) as number);
    case "RegExp":
      return new RegExp(first as string, second as string);
    case "Boxed":
      return Object(primitive(first)) as object;
    case "ArrayBuffer":
      return bytes(first);
    case "Buffer":
      return Buffer.from(bytes(first));
  }
  const View = VIEWS.has(kind) ? (Reflect.get(globalThis, kind) as typeof DataView | undefined) : undefined;
  if (View === undefined) throw new TypeError(`Node ${process.version} has no ${show(kind)}`);
  return new View(bytes(first));
}

function errorParts(shell: Error, [type, name, message, stack, ...rest]: unknown[]): ErrorParts {
  const fields: unknown[] = [];
  for (let i = 0; i < rest.length; i += 3) fields.push(rest.slice(i, i + 3));
  return { shell, type, name, message, stack, fields } as ErrorParts;
}

function setFields(object: Record<string, unknown>, items: unknown[], from: number): void {
  for (let i = from; i < items.length; i += 2) {
    const key = items[i] as string;
    // Assigning to an inherited name, such as __proto__, could call a setter.
    if (key in object) define(object, key, items[i + 1], true);
    else object[key] = items[i + 1];
  }
}

function fill(object: object, kind: string, items: unknown[]): void {
  if (kind === "Object") setFields(object as Record<string, unknown>, items, 0);
  else if (kind === "SparseArray") setFields(object as Record<string, unknown>, items, 1);
  else if (kind === "Error") unpackThrown({ value: object, errors: [errorParts(object as Error, items)] });
  else if (Array.isArray(object)) for (const item of items) object.push(item);
  else if (object instanceof Set) for (const item of items) object.add(item);
  else if (object instanceof Map) for (let i = 0; i < items.length; i += 2) object.set(items[i], items[i + 1]);
}

export function decode({ value, objects: rows }: Encoded): unknown {
  const objects = rows.map(create);
  const read = (item: Item): unknown =>
    (Array.isArray(item) && typeof item[0] === "number" && objects[item[0]]) || primitive(item);
  rows.forEach((row, i) => fill(objects[i]!, row[0], row.slice(1).map(read)));
  return read(value);
}
