/** PostgreSQL's messages, as whole buffers: a letter, a length, and a body. Those that open a connection have no letter. */
import { type Inbox, MOST_BYTES, tooMuch } from "../inbox.ts";

export const VERSION_3 = 3 << 16;
export const CANCEL_REQUEST = 80877102;
export const SSL_REQUEST = 80877103;
export const GSS_REQUEST = 80877104;

const BODY = 5;

export function int32(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeInt32BE(value);
  return bytes;
}

/** Each string gets a zero byte after it. */
export function message(type: string, ...fields: (string | Buffer)[]): Buffer {
  const body = Buffer.concat(fields.map((field) => (typeof field === "string" ? Buffer.from(`${field}\0`) : field)));
  return Buffer.concat([Buffer.from(type), int32(body.length + 4), body]);
}

export const SYNC = message("S");
export const FLUSH = message("H");

export function closeMessage(kind: "S" | "P", name: Buffer | string): Buffer {
  return message("C", Buffer.from(kind), name);
}

export function typeOf(whole: Buffer): string {
  return String.fromCharCode(whole[0]!);
}

/** The next whole message, if it has arrived. `garbled` makes the error for bytes that cannot be one. */
export function takeMessage(inbox: Inbox, garbled: () => Error): Buffer | undefined {
  const { bytes } = inbox;
  if (bytes.length < BODY) return undefined;
  const length = bytes.readInt32BE(1);
  if (length < 4 || length >= 2 ** 29 || !/[A-Za-z1-3]/.test(typeOf(bytes))) throw garbled();
  if (length >= MOST_BYTES) throw tooMuch("one message");
  return bytes.length > length ? inbox.take(length + 1) : undefined;
}

/** Reads a body from left to right. Past its end it gives zeros and empty strings: the server is the judge of messages. */
export class Fields {
  readonly #bytes: Buffer;
  #at: number;

  constructor(whole: Buffer, at = BODY) {
    this.#bytes = whole;
    this.#at = at;
  }

  bytes(count: number): Buffer {
    return this.#bytes.subarray(this.#at, (this.#at += Math.max(count, 0)));
  }

  int(size: 2 | 4): number {
    const bytes = this.bytes(size);
    return bytes.length === size ? bytes.readIntBE(0, size) : 0;
  }

  text(): string {
    const end = this.#bytes.indexOf(0, this.#at);
    return String(this.bytes((end < 0 ? this.#bytes.length : end) - this.#at + 1)).replace(/\0$/, "");
  }

  /** A count, and that many values with their lengths, as in a DataRow. */
  values(): (Buffer | null)[] {
    return Array.from({ length: this.int(2) & 0xffff }, () => {
      const length = this.int(4);
      return length < 0 ? null : this.bytes(length);
    });
  }
}

/** The fields of an error or a notice, by letter: `C` is its code, `M` its message, `R` the server's routine. */
export type Notice = Partial<Record<string, string>>;

export function noticeOf(whole: Buffer): Notice {
  const fields = new Fields(whole);
  const notice: Notice = {};
  for (let field = fields.text(); field !== ""; field = fields.text()) notice[field[0]!] = field.slice(1);
  return notice;
}

export function errorMessage(notice: Notice): Buffer {
  const fields = Object.entries(notice).filter(([, value]) => value !== undefined);
  return message("E", ...fields.map(([letter, value]) => letter + value!), "");
}

export function startupParameters(startup: Buffer): Map<string, string> {
  const fields = new Fields(startup, 8);
  const parameters = new Map<string, string>();
  for (let name = fields.text(); name !== ""; name = fields.text()) parameters.set(name, fields.text());
  return parameters;
}

export function rowsOf(messages: readonly Buffer[]): string[][] {
  return messages
    .filter((each) => typeOf(each) === "D")
    .map((row) => new Fields(row).values().map((value) => String(value ?? "")));
}
