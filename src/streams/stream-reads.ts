/** The reads of a `StreamReader`. Each takes its bytes in one step, once they are all there, so a cancelled read takes none. */
import { Wait } from "../core/coroutine.ts";
import { nameError, requireInteger, RuntimeError, show } from "../base/errors.ts";
import { PARK, type Polled, type Strand } from "../core/strand.ts";
import { toBytes } from "../drivers/bytes.ts";
import type { ReadBuffer } from "./read-buffer.ts";
import { requireData } from "../transports/writing-transport.ts";

/** The stream ended before a read had all that it needed. */
export class IncompleteReadError extends Error {
  static {
    nameError(this, "IncompleteReadError");
  }
  /** The bytes that did come. */
  readonly partial: Buffer;
  /** How many were needed; `undefined` for `readUntil`. */
  readonly expected: number | undefined;

  /** Makes its message from the two values. */
  constructor(partial: Buffer, expected?: number) {
    super(
      `the stream ended after ${partial.length} bytes, before ${expected === undefined ? "the separator" : `all ${expected}`}`,
    );
    this.partial = partial;
    this.expected = expected;
  }
}

/** A separator did not come within the reader's limit. */
export class LimitOverrunError extends RangeError {
  static {
    nameError(this, "LimitOverrunError");
  }
  /** How many buffered bytes lie before any separator. */
  readonly consumed: number;

  /** Keeps `consumed` as a field. */
  constructor(message: string, consumed: number) {
    super(message);
    this.consumed = consumed;
  }
}

/** What a read uses of its `StreamReader`. */
export interface ReadSource {
  readonly buffer: ReadBuffer;
  readonly limit: number;
  readonly eof: boolean;
  readonly failure: { error: unknown } | undefined;
  readonly waiter: Strand | undefined;
  readonly transport: { readonly outside: boolean } | undefined;
  take(count: number): Buffer;
  waitFor(size: number, strand: Strand): void;
  stopWaiting(): void;
  source(): string;
}

// The fields of the abstract classes are only declared, so that V8 inlines the constructors, as with `Coroutine`.
abstract class Read<T> extends Wait<T> {
  declare protected readonly reader: ReadSource;
  declare private waiting: boolean;

  constructor(reader: ReadSource) {
    super();
    this.reader = reader;
    this.waiting = false;
  }

  /** Gives the result; or how many bytes must be buffered before it is worth trying again. */
  protected abstract attempt(): T | number;

  poll(strand: Strand): Polled<T> {
    const { reader } = this;
    if (this.waiting) this.abandon();
    if (reader.waiter !== undefined) {
      throw new RuntimeError("another task is already reading this stream: only one may at a time");
    }
    const outcome = this.attempt();
    if (typeof outcome !== "number") return outcome;
    if (reader.failure !== undefined) throw reader.failure.error;
    this.waiting = true;
    reader.waitFor(outcome, strand);
    return PARK;
  }

  override interrupt(strand: Strand): boolean {
    this.abandon();
    return super.interrupt(strand);
  }

  override abandon(): void {
    if (this.waiting) this.reader.stopWaiting();
    this.waiting = false;
  }

  get waitsOutside(): boolean {
    return this.reader.transport?.outside === true;
  }

  describe(): string {
    return `read from ${this.reader.source()}`;
  }
}

export class ReadSome extends Read<Buffer> {
  readonly #most: number;

  constructor(reader: ReadSource, most: number) {
    super(reader);
    this.#most = most;
  }

  protected attempt(): Buffer | number {
    const { reader } = this;
    const { size } = reader.buffer;
    const most = this.#most;
    if (most < 0 || most === Infinity) return reader.eof ? reader.take(size) : Infinity;
    requireInteger(most, "the size of a read", 0);
    return size > 0 || most === 0 || reader.eof ? reader.take(Math.min(size, most)) : 1;
  }
}

export class ReadExactly extends Read<Buffer> {
  readonly #count: number;

  constructor(reader: ReadSource, count: number) {
    super(reader);
    this.#count = count;
  }

  protected attempt(): Buffer | number {
    const { reader } = this;
    const count = requireInteger(this.#count, "the size of a read", 0);
    if (reader.buffer.size >= count) return reader.take(count);
    if (reader.eof) throw new IncompleteReadError(reader.take(reader.buffer.size), count);
    return count;
  }
}

/** Lets the whole stream into the buffer, and takes none of it. */
export class AwaitEof extends Read<undefined> {
  protected attempt(): undefined | number {
    return this.reader.eof ? undefined : Infinity;
  }
}

/** What `readUntil` looks for. A string stands for its UTF-8 bytes. */
export type Separator = Uint8Array | string;

const NEWLINE = [Buffer.from("\n")];
/** A protocol uses the same separator again and again, so its encoding is kept. */
let lastSeparator = { text: "\n", encoded: NEWLINE as Uint8Array[] };

function encodeSeparators(given: Separator | readonly Separator[]): Uint8Array[] {
  if (given === lastSeparator.text) return lastSeparator.encoded;
  const list = (Array.isArray(given) ? given : [given]) as Separator[];
  list.forEach(requireData);
  if (list.length === 0 || list.some((each) => each.length === 0)) {
    throw new RangeError(`readUntil() needs separators of at least one byte, not ${show(given)}`);
  }
  const encoded = list.map(toBytes).sort((a, b) => a.length - b.length);
  if (typeof given === "string") lastSeparator = { text: given, encoded };
  return encoded;
}

abstract class ReadToSeparator<T> extends Read<T> {
  /** No separator begins before this, so each byte is searched once however it trickles in. */
  declare private searched: number;

  constructor(reader: ReadSource) {
    super(reader);
    this.searched = 0;
  }

  /** Gives the bytes up to the first separator's end; `undefined` if the stream ended first; or a size to wait for. */
  protected scan(separators: Uint8Array[], discardOverrun: boolean): Buffer | undefined | number {
    const { reader } = this;
    const { buffer, limit } = reader;
    const { size } = buffer;
    let start = -1;
    let end = size;
    for (const separator of separators) {
      const index = buffer.find(separator, this.searched, start < 0 ? size : end - 1);
      if (index >= 0) end = (start = index) + separator.length;
    }
    if (start >= 0 && start <= limit) return reader.take(end);
    const clear = start >= 0 ? start : (this.searched = Math.max(0, size + 1 - separators.at(-1)!.length));
    if (clear <= limit) return reader.eof ? undefined : size + 1;
    if (discardOverrun) reader.take(end);
    throw new LimitOverrunError(
      `no separator within the limit of ${limit} bytes: raise the reader's limit option`,
      clear,
    );
  }

  protected line(): Buffer | number {
    return this.scan(NEWLINE, true) ?? this.reader.take(this.reader.buffer.size);
  }
}

export class ReadUntil extends ReadToSeparator<Buffer> {
  readonly #given: Separator | readonly Separator[];
  #separators: Uint8Array[] | undefined;

  constructor(reader: ReadSource, separators: Separator | readonly Separator[]) {
    super(reader);
    this.#given = separators;
  }

  protected attempt(): Buffer | number {
    const outcome = this.scan((this.#separators ??= encodeSeparators(this.#given)), false);
    if (outcome === undefined) throw new IncompleteReadError(this.reader.take(this.reader.buffer.size));
    return outcome;
  }
}

export class ReadLine extends ReadToSeparator<Buffer> {
  protected attempt(): Buffer | number {
    return this.line();
  }
}

export class NextLine extends ReadToSeparator<IteratorResult<Buffer, undefined>> {
  protected attempt(): IteratorResult<Buffer, undefined> | number {
    const line = this.line();
    if (typeof line === "number") return line;
    return line.length === 0 ? { done: true, value: undefined } : { done: false, value: line };
  }
}
