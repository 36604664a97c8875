/** The most values of one statement that are compared, and how deep they may be nested. */
const MOST_VALUES = 100_000;
const DEEPEST = 12;

/** Two independent 32-bit hashes, so that an identity is short and holds none of the program's data. */
class Digest {
  #first = 0x811c9dc5;
  #second = 0;
  #valuesLeft = MOST_VALUES;

  add(value: unknown, depth: number): void {
    if (this.#valuesLeft-- <= 0) return;
    this.#addText(typeof value);
    try {
      if (typeof value !== "object" || value === null) this.#addText(String(value));
      else if (depth < DEEPEST) this.#addObject(value, depth + 1);
    } catch {
      // A getter or a proxy threw. The driver reports that, if it matters.
    }
  }

  toString(): string {
    return `${this.#first}:${this.#second}`;
  }

  #addObject(value: object, depth: number): void {
    if (ArrayBuffer.isView(value)) {
      for (const byte of new Uint8Array(value.buffer, value.byteOffset, value.byteLength)) this.#addCode(byte);
    } else if (Object.prototype.toString.call(value) === "[object Date]") {
      this.add(Date.prototype.getTime.call(value), depth);
    } else if (value instanceof Map || value instanceof Set) {
      this.add([...value], depth);
    } else {
      for (const key of Object.keys(value)) {
        if (this.#valuesLeft <= 0) break;
        this.#addText(key);
        this.add((value as Record<string, unknown>)[key], depth);
      }
    }
    this.#addCode(-2);
  }

  #addText(text: string): void {
    for (let at = 0; at < text.length; at++) this.#addCode(text.charCodeAt(at));
    this.#addCode(-1);
  }

  #addCode(code: number): void {
    this.#first = Math.imul(this.#first ^ code, 0x01000193);
    const mixed = Math.imul(this.#second + code, 0x9e3779b1);
    this.#second = mixed ^ (mixed >>> 15);
  }
}

/** For `Call.begin`: the same for a statement and its repeats, which have the same text and values. It never throws. */
export function statementIdentity(text: unknown, values?: unknown): string {
  const digest = new Digest();
  digest.add(text, 0);
  digest.add(values ?? [], 0);
  return `sql ${digest.toString()}`;
}
