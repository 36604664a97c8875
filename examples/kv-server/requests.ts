/**
 * Splits a client's bytes into commands. Each `await` costs more than parsing a word does, so the server reads whatever
 * has arrived, and this takes every whole command out of that without waiting.
 */
const MOST_ARGUMENTS = 1024;
const LONGEST_LINE = 64 * 1024;
const LARGEST_REQUEST = 16 * 1024 * 1024;
const [LF, CR, DOLLAR, STAR, ZERO] = [10, 13, 36, 42, 48];
const NOTHING: Buffer = Buffer.alloc(0);

/** The request cannot be parsed, so nothing after it can be either. */
export class ProtocolError extends Error {}

/** A command that someone typed, or piped in from a file that may begin with a byte-order mark. */
function splitTypedLine(line: string): Buffer[] {
  const words = line.replace(/^\xef\xbb\xbf/, "").match(/[^ \t\r\n]+/g) ?? [];
  return words.map((word) => Buffer.from(word, "latin1"));
}

export class RequestParser {
  #bytes = NOTHING;
  #offset = 0;
  /** Chunks that follow `#bytes`. They are joined only once they complete something, so each is copied once. */
  #later: Buffer[] = [];
  #unparsed = 0;
  /** The command so far, if its count has come. */
  #words: Buffer[] | undefined;
  #count = 0;
  #room = 0;
  /** That of the next word, if it has been announced. */
  #length: number | undefined;

  feed(chunk: Buffer): void {
    this.#later.push(chunk);
    this.#unparsed += chunk.length;
    const mayComplete =
      this.#length === undefined
        ? this.#unparsed === chunk.length || this.#unparsed > LONGEST_LINE || chunk.includes(LF)
        : this.#unparsed >= this.#length + 2;
    if (!mayComplete) return;
    const rest = this.#offset < this.#bytes.length ? [this.#bytes.subarray(this.#offset), ...this.#later] : this.#later;
    this.#bytes = rest.length === 1 ? chunk : Buffer.concat(rest);
    this.#offset = 0;
    this.#later = [];
  }

  /** Gives the words of the next command, or `undefined` until more has been fed. */
  next(): Buffer[] | undefined {
    if (this.#later.length > 0) return undefined;
    if (this.#words === undefined) {
      const end = this.#lineEnd();
      if (end === undefined) return undefined;
      if (this.#bytes[this.#offset] !== STAR) return splitTypedLine(this.#take(end - this.#offset).toString("latin1"));
      this.#count = this.#takeLength(STAR, end, MOST_ARGUMENTS);
      this.#room = LARGEST_REQUEST;
      this.#words = [];
    }
    const words = this.#words;
    while (words.length < this.#count) {
      const word = this.#nextWord();
      if (word === undefined) return undefined;
      words.push(word);
    }
    this.#words = undefined;
    return words;
  }

  /** The client has finished sending. */
  end(): void {
    if (this.#unparsed === 0 && this.#words === undefined) return;
    throw new ProtocolError("the request was cut off: end each line with a line break");
  }

  #nextWord(): Buffer | undefined {
    if (this.#length === undefined) {
      const end = this.#lineEnd();
      if (end === undefined) return undefined;
      this.#room -= this.#length = this.#takeLength(DOLLAR, end, this.#room);
    }
    if (this.#unparsed < this.#length + 2) return undefined;
    const word = this.#take(this.#length);
    if (this.#bytes[this.#offset] !== CR || this.#bytes[this.#offset + 1] !== LF) {
      throw new ProtocolError("a string is longer than its length");
    }
    this.#length = undefined;
    this.#skip(2);
    return word;
  }

  /** The place after the next line break. */
  #lineEnd(): number | undefined {
    const bytes = this.#bytes;
    for (let at = this.#offset; at < bytes.length; at++) {
      if (bytes[at] === LF) return at + 1;
      if (at - this.#offset === LONGEST_LINE) throw new ProtocolError("a line is too long");
    }
    return undefined;
  }

  #takeLength(marker: number, end: number, most: number): number {
    const bytes = this.#bytes;
    const start = this.#offset;
    let length = bytes[start] === marker && bytes[end - 2] === CR && end - start > 3 ? 0 : NaN;
    for (let at = start + 1; at < end - 2; at++) {
      const digit = bytes[at]! - ZERO;
      length = digit >= 0 && digit <= 9 ? length * 10 + digit : NaN;
    }
    if (Number.isNaN(length)) throw new ProtocolError(`expected ${String.fromCharCode(marker)} and a length`);
    if (length > most) throw new ProtocolError("the request is too large");
    this.#skip(end - start);
    return length;
  }

  #take(count: number): Buffer {
    const piece = this.#bytes.subarray(this.#offset, this.#offset + count);
    this.#skip(count);
    return piece;
  }

  #skip(count: number): void {
    this.#offset += count;
    this.#unparsed -= count;
    // An idle client must not keep its last request's memory.
    if (this.#unparsed > 0) return;
    this.#bytes = NOTHING;
    this.#offset = 0;
  }
}
