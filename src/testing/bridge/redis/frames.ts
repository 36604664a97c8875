/** Redis's protocol, RESP 2 and 3: where a value ends, and what is in it. */
import type { Inbox } from "../inbox.ts";

const WITH_LENGTH = "$=!";
const WITH_ITEMS = "*~>%|";
const ONE_LINE = "+-:_,#(";

/** Finds whole values in an inbox. It goes on where it stopped, so a long reply is looked at once. */
export class Frames {
  readonly #inbox: Inbox;
  readonly #garbled: () => Error;
  #at = 0;
  /** How many values the frame still lacks, at any depth. */
  #lacks = 1;

  constructor(inbox: Inbox, garbled: () => Error) {
    this.#inbox = inbox;
    this.#garbled = garbled;
  }

  take(): Buffer | undefined {
    const { bytes } = this.#inbox;
    while (this.#lacks > 0) {
      if (this.#at >= bytes.length) return undefined;
      const type = String.fromCharCode(bytes[this.#at]!);
      if (!(WITH_LENGTH + WITH_ITEMS + ONE_LINE).includes(type)) throw this.#garbled();
      const lineEnd = bytes.indexOf("\r\n", this.#at);
      if (lineEnd < 0) return undefined;
      const count = ONE_LINE.includes(type) ? -1 : Number(bytes.toString("latin1", this.#at + 1, lineEnd));
      if (!Number.isSafeInteger(count) || count < -1) throw this.#garbled();
      const end = lineEnd + 2 + (WITH_LENGTH.includes(type) && count >= 0 ? count + 2 : 0);
      if (end > bytes.length) return undefined;
      this.#at = end;
      // Attributes come before the value that they belong to.
      if (type !== "|") this.#lacks--;
      if (WITH_ITEMS.includes(type) && count > 0) this.#lacks += "%|".includes(type) ? 2 * count : count;
    }
    const frame = this.#inbox.take(this.#at);
    [this.#at, this.#lacks] = [0, 1];
    return frame;
  }
}

/** The first `most` strings and numbers of a whole frame, without their nesting. `null` is Redis's own. */
export function leavesOf(frame: Buffer, most = Infinity): (Buffer | null)[] {
  const leaves: (Buffer | null)[] = [];
  for (let at = 0; at < frame.length && leaves.length < most;) {
    const type = String.fromCharCode(frame[at]!);
    const lineEnd = frame.indexOf("\r\n", at);
    const line = frame.subarray(at + 1, lineEnd);
    at = lineEnd + 2;
    if (type === "_" || (!ONE_LINE.includes(type) && String(line) === "-1")) leaves.push(null);
    else if (ONE_LINE.includes(type)) leaves.push(line);
    else if (WITH_LENGTH.includes(type)) leaves.push(frame.subarray(at, (at += Number(String(line)) + 2) - 2));
  }
  return leaves;
}

export function textOf(frame: Buffer): string {
  return String(leavesOf(frame, 1)[0] ?? "");
}

export function isError(frame: Buffer): boolean {
  return "-!".includes(String.fromCharCode(frame[0]!));
}

export function encode(words: readonly (Buffer | string)[]): Buffer {
  const parts = words.flatMap((word) => [`$${Buffer.byteLength(word)}\r\n`, word, "\r\n"]);
  return Buffer.concat(
    [`*${words.length}\r\n`, ...parts].map((part) => (typeof part === "string" ? Buffer.from(part) : part)),
  );
}
