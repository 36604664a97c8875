/** Keeps passwords out of reports. */

export const HIDDEN = "***";

/** Where a statement, key or column has such a word, the values that go with it are not shown. */
export function namesSecret(text: string): boolean {
  return /pass(?:w|phrase|code)|(?<![a-z])pass(?![a-z])|pwd|secret|crypt|credential|:\/\/[^\s/@]*:[^\s/@]*@/i.test(
    text,
  );
}

/** The passwords that the clients of one run have logged in with. */
export class Secrets {
  readonly #patterns = new Map<string, RegExp>();

  add(password: string): void {
    if (password === "" || this.#patterns.has(password)) return;
    const literal = password.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
    // A short one, such as "test", is also a part of other words.
    this.#patterns.set(password, new RegExp(password.length < 8 ? `(?<!\\w)${literal}(?!\\w)` : literal, "g"));
  }

  /** Call it before the text is cut or its spaces are changed. */
  hide(text: string): string {
    for (const pattern of this.#patterns.values()) text = text.replace(pattern, HIDDEN);
    return text;
  }
}
