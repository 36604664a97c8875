/** Splits SQL into words and signs, in one pass, so that nothing in a comment or between quotes passes for a keyword. */

/** The last is MySQL with `NO_BACKSLASH_ESCAPES` in its `sql_mode`. */
export type Dialect = "postgresql" | "mysql" | "mysql-no-backslash-escapes";

/** Stands for a string, a number, a variable, or a word too long to be of interest. */
const VALUE = "?";
const LONGEST_WORD = 32;
const BYTE_ORDER_MARK = 0xfeff;
const LINE_END = { postgresql: /[\r\n]/g, mysql: /\n/g };
const COMMENT_MARK = /\/\*|\*\//g;
const DOLLAR_QUOTE = /\$(?:[A-Za-z_\x80-\uffff][\w\x80-\uffff]*)?\$/y;
/** MySQL runs the content of such a comment. */
const EXECUTABLE_COMMENT = /\/\*M?!\d{0,6}/y;

function isWordPart(code: number): boolean {
  const lower = code | 32;
  return (lower >= 97 && lower <= 122) || (code >= 48 && code <= 57) || code === 95 || code === 36 || code >= 128;
}

export class Tokens {
  /** Where the latest token began. */
  start = 0;
  readonly #text: string;
  readonly #isPostgresql: boolean;
  readonly #hasEscapes: boolean;
  #at = 0;
  #inExecutableComment = false;

  constructor(text: string, dialect: Dialect) {
    this.#text = text;
    this.#isPostgresql = dialect === "postgresql";
    this.#hasEscapes = dialect === "mysql";
  }

  /** A word in lower case, a quoted name after one `"`, a sign, `?` for any value, or "" at the end. */
  next(): string {
    this.#skipBlanks();
    const text = this.#text;
    const start = (this.start = this.#at);
    if (start >= text.length) return "";
    const first = text[start]!;
    if (first === "'" || (first === '"' && !this.#isPostgresql)) {
      this.#skipQuoted(this.#hasEscapes);
      return VALUE;
    }
    if (first === (this.#isPostgresql ? '"' : "`")) {
      this.#skipQuoted(false);
      return this.#at - start > LONGEST_WORD + 2 ? VALUE : `"${text.slice(start + 1, this.#at - 1)}`;
    }
    if (first === "$" && this.#isPostgresql) {
      this.#skipDollarQuoted();
      return VALUE;
    }
    if (!isWordPart(text.charCodeAt(this.#at++))) return first;
    while (this.#at < text.length && isWordPart(text.charCodeAt(this.#at))) this.#at++;
    if (this.#at - start > LONGEST_WORD) return VALUE;
    const word = text.slice(start, this.#at).toLowerCase();
    if (word !== "e" || !this.#isPostgresql || text[this.#at] !== "'") return word;
    this.#skipQuoted(true);
    return VALUE;
  }

  #skipBlanks(): void {
    const text = this.#text;
    while (this.#at < text.length) {
      const code = text.charCodeAt(this.#at);
      if (code <= 32 || code === BYTE_ORDER_MARK) this.#at++;
      else if (isWordPart(code) || !this.#skipComment()) return;
    }
  }

  #skipComment(): boolean {
    const text = this.#text;
    const at = this.#at;
    const startsLine = text.startsWith("--", at)
      ? this.#isPostgresql || !(text.charCodeAt(at + 2) > 32)
      : text[at] === "#" && !this.#isPostgresql;
    if (startsLine) {
      if (!this.#skipMatch(LINE_END[this.#isPostgresql ? "postgresql" : "mysql"])) this.#at = text.length;
    } else if (this.#inExecutableComment && text.startsWith("*/", at)) {
      this.#inExecutableComment = false;
      this.#at += 2;
    } else if (!text.startsWith("/*", at)) {
      return false;
    } else if (this.#isPostgresql) {
      this.#skipNestedComment();
    } else if (this.#skipMatch(EXECUTABLE_COMMENT)) {
      this.#inExecutableComment = true;
    } else {
      this.#skipPast("*/", at + 2);
    }
    return true;
  }

  #skipNestedComment(): void {
    let depth = 0;
    while (this.#skipMatch(COMMENT_MARK)) {
      depth += this.#text[this.#at - 1] === "*" ? 1 : -1;
      if (depth === 0) return;
    }
    this.#at = this.#text.length;
  }

  #skipQuoted(hasEscapes: boolean): void {
    const text = this.#text;
    const quote = text.charCodeAt(this.#at);
    let at = this.#at + 1;
    while (at < text.length) {
      const code = text.charCodeAt(at++);
      if (code === 92 && hasEscapes) at++;
      else if (code !== quote) continue;
      else if (text.charCodeAt(at) === quote) at++;
      else break;
    }
    this.#at = at;
  }

  #skipDollarQuoted(): void {
    const start = this.#at;
    if (this.#skipMatch(DOLLAR_QUOTE)) this.#skipPast(this.#text.slice(start, this.#at), this.#at);
    else this.#at++;
  }

  #skipMatch(pattern: RegExp): boolean {
    pattern.lastIndex = this.#at;
    if (!pattern.test(this.#text)) return false;
    this.#at = pattern.lastIndex;
    return true;
  }

  #skipPast(end: string, from: number): void {
    const found = this.#text.indexOf(end, from);
    this.#at = found < 0 ? this.#text.length : found + end.length;
  }
}
