/**
 * Values as JSON, with what structured cloning keeps: Maps, Dates, bytes, errors, shared parts and cycles.
 * Later releases must go on reading this form.
 *
 * `v8.serialize` promises only that newer versions of Node read what older ones wrote, and a fleet needs both ways.
 * devalue and its kin do not promise a stable form at all. Objects stand in one flat table, so depth costs no stack.
 *
 * A value is a string, a number, `true`, `false` or `null`; or `["undefined"]`, `["bigint", "1"]` or
 * `["number", "NaN"]` (also "-0", "Infinity" and "-Infinity"); or `[n]` for row n of `objects`.
 *
 * | A row begins with                                        | And goes on with these values                            |
 * | -------------------------------------------------------- | -------------------------------------------------------- |
 * | "Object", "Map"                                          | each key and its value                                   |
 * | "Array", "Set"                                           | each item                                                |
 * | "SparseArray"                                            | the length, then each key and its value                  |
 * | "Date", "RegExp", "Boxed"                                | milliseconds; the source and flags; the primitive        |
 * | "Buffer", "ArrayBuffer", "DataView", "Uint8Array", ...   | the bytes, little-endian, in base64                      |
 * | "Error"                                                  | the built-in class, name, message and stack; then each   |
 * |                                                          | field's key, its value, and whether it is enumerable     |
 */
import { types } from "node:util";
import { show } from "../../base/errors.ts";
import { type ErrorParts, packThrown } from "../../threads/messages/thrown.ts";

/** What JSON has stands for itself; `[n]` is the nth row of the table. */
export type Item = null | boolean | number | string | [row: number] | ["undefined"] | ["number" | "bigint", string];
export type Row = [kind: string, ...items: Item[]];

export interface Encoded {
  value: Item;
  objects: Row[];
}

/** The most that a job's arguments, or its outcome, may take as JSON. Redis serves nobody else while it stores one. */
export const MAX_BYTES = 8 * 1024 * 1024;

export class TooLarge extends Error {}

function tagOf(value: object): string {
  return Object.prototype.toString.call(value).slice("[object ".length, -1);
}

function refuse(value: unknown): never {
  throw new TypeError(`${show(value)} cannot be sent to another machine`);
}

class Encoder {
  readonly #rows = new Map<object, number>();
  readonly #errors = new Map<object, ErrorParts>();
  /** From the copy that `packThrown` made of an error, to the error. */
  readonly #originals = new Map<object, object>();
  /** Less than the JSON will take. It stops the work on a huge value early. */
  #leastBytes = 0;

  encode(root: unknown, errors: ErrorParts[]): Encoded {
    this.#learn(errors);
    const value = this.#item(root);
    const objects: Row[] = [];
    // The map grows as rows turn out to hold more objects.
    for (const object of this.#rows.keys()) objects.push(this.#row(object));
    return { value, objects };
  }

  #learn(errors: ErrorParts[]): void {
    for (const parts of errors) this.#errors.set(parts.shell, parts);
  }

  #spend(bytes: number): void {
    if ((this.#leastBytes += bytes) > MAX_BYTES) throw new TooLarge();
  }

  #item(value: unknown): Item {
    this.#spend(typeof value === "string" ? value.length + 1 : 1);
    switch (typeof value) {
      case "string":
      case "boolean":
        return value;
      case "number":
        if (Object.is(value, -0)) return ["number", "-0"];
        return Number.isFinite(value) ? value : ["number", String(value)];
      case "bigint":
        return ["bigint", String(value)];
      case "undefined":
        return ["undefined"];
      case "object":
        return value === null ? null : [this.#rowNumber(this.#originals.get(value) ?? value)];
      default:
        return refuse(value);
    }
  }

  #rowNumber(object: object): number {
    if (!this.#rows.has(object)) this.#rows.set(object, this.#rows.size);
    return this.#rows.get(object)!;
  }

  #list(kind: string, values: Iterable<unknown>): Row {
    const row: Row = [kind];
    for (const value of values) row.push(this.#item(value));
    return row;
  }

  #withFields(row: Row, object: object, keys: string[]): Row {
    for (const key of keys) row.push(this.#item(key), this.#item(Reflect.get(object, key)));
    return row;
  }

  #bytes(kind: string, buffer: ArrayBufferLike, offset: number, length: number): Row {
    this.#spend(length);
    return [kind, Buffer.from(buffer, offset, length).toString("base64")];
  }

  #row(object: object): Row {
    if (Array.isArray(object)) return this.#array(object);
    if (Object.getPrototypeOf(object) === Object.prototype) {
      return this.#withFields(["Object"], object, Object.keys(object));
    }
    if (ArrayBuffer.isView(object)) {
      const kind = Buffer.isBuffer(object) ? "Buffer" : tagOf(object);
      // A copy would look like the shared memory, and silently not be.
      if (types.isSharedArrayBuffer(object.buffer)) refuse(object.buffer);
      return this.#bytes(kind, object.buffer, object.byteOffset, object.byteLength);
    }
    if (types.isArrayBuffer(object)) return this.#bytes("ArrayBuffer", object, 0, object.byteLength);
    if (types.isDate(object)) return this.#list("Date", [object.getTime()]);
    if (types.isRegExp(object)) return this.#list("RegExp", [object.source, object.flags]);
    if (types.isMap(object)) return this.#list("Map", [...object].flat());
    if (types.isSet(object)) return this.#list("Set", object);
    if (types.isBoxedPrimitive(object)) return this.#list("Boxed", [object.valueOf()]);
    if (object instanceof Error || types.isNativeError(object)) return this.#error(object);
    const keys = Object.keys(object);
    // A promise, a URL, a port or the like, whose state is hidden: it would arrive as an empty object.
    if (keys.length === 0 && tagOf(object) !== "Object") refuse(object);
    return this.#withFields(["Object"], object, keys);
  }

  #array(array: unknown[]): Row {
    const keys = Object.keys(array);
    const dense = keys.length === array.length && (keys.length === 0 || keys.at(-1) === String(keys.length - 1));
    return dense ? this.#list("Array", array) : this.#withFields(["SparseArray", array.length], array, keys);
  }

  #error(error: Error): Row {
    let parts = this.#errors.get(error);
    if (parts === undefined) {
      const { errors } = packThrown(error, requireEncodable);
      this.#learn(errors);
      parts = errors[0]!;
      // The row of the error itself serves for its copy, to which its fields may lead back.
      this.#originals.set(parts.shell, error);
    }
    const { type, name, message, stack, fields } = parts;
    return this.#list("Error", [type, name, message, stack, ...fields.flat()]);
  }
}

/** `errors` are the parts of the errors in `value`, if that came from `packThrown`. */
export function encode(value: unknown, errors: ErrorParts[] = []): Encoded {
  return new Encoder().encode(value, errors);
}

/** For `packThrown`, which describes a part that is refused, so that the error around it still arrives. */
export function requireEncodable(value: unknown): unknown {
  // Any other object has its fields copied one by one, which also keeps a cycle through an error from recurring.
  const { isAnyArrayBuffer, isArrayBufferView, isBoxedPrimitive, isDate, isRegExp } = types;
  if (![isAnyArrayBuffer, isArrayBufferView, isBoxedPrimitive, isDate, isRegExp].some((is) => is(value))) refuse(value);
  encode(value);
  return value;
}
