/** What a bridge must know of Redis's commands. */
import { HIDDEN, namesSecret, type Secrets } from "../secrets.ts";
import { isError, leavesOf } from "./frames.ts";

const MOST_WORDS = 12;
const LONGEST_WORD = 60;
/** No more of a word is looked at. */
const LONGEST_READ = 4000;

/** Where each has its timeout. A negative place counts from the end. */
const TIMEOUT_AT = new Map([
  ...["blpop", "brpop", "brpoplpush", "blmove", "bzpopmin", "bzpopmax", "wait", "waitaof"].map(
    (name) => [name, -1] as const,
  ),
  ["blmpop", 1],
  ["bzmpop", 1],
]);

export class Command {
  readonly words: readonly Buffer[];
  /** In lower case, with the subcommand for CLIENT. */
  readonly name: string;

  constructor(words: readonly Buffer[]) {
    this.words = words;
    this.name = this.#word(0) === "client" ? `client ${this.#word(1)}` : this.#word(0);
  }

  /** It is answered once for each channel. */
  get changesSubscriptions(): boolean {
    return /^[ps]?(un)?subscribe$/.test(this.name);
  }

  /** After these the server no longer gives one reply for each command. */
  get isUnsupported(): boolean {
    return /^(monitor|p?sync)$/.test(this.name) || (this.name === "client reply" && this.#word(2) !== "on");
  }

  /** Its reply tells of the server or the connection, and differs from run to run. Drivers send these by themselves. */
  get asksForIds(): boolean {
    return /^(hello|info|client (id|info|list))$/.test(this.name);
  }

  /** The arguments of AUTH that would log in as this does. */
  get credentials(): Buffer[] | undefined {
    if (this.name === "auth") return this.words.slice(1);
    const at = this.name === "hello" ? this.words.findIndex((_, place) => this.#word(place) === "auth") : -1;
    return at < 0 ? undefined : this.words.slice(at + 1, at + 3);
  }

  /** For a blocking command: its timeout in seconds or 0, and the same command with no timeout. */
  get blocking(): { seconds: number; words: (Buffer | string)[] } | undefined {
    const at = this.name.startsWith("xread") ? this.#blockOption() : TIMEOUT_AT.get(this.name);
    if (at === undefined || this.words.length < 3) return undefined;
    const inMilliseconds = /^(xread|wait)/.test(this.name);
    const text = String(this.words.at(at));
    // The server refuses any other at once.
    if (!(inMilliseconds ? /^\d+$/ : /^\+?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i).test(text)) return undefined;
    const words: (Buffer | string)[] = [...this.words];
    return { seconds: Number(text) / (inMilliseconds ? 1000 : 1), words: words.with(at, "0") };
  }

  describe(secrets: Secrets): string {
    const from = this.#secretFrom();
    const name = describeWords(this.words.slice(0, 1), secrets).toUpperCase();
    return [name, describeWords(this.words.slice(1, from), secrets), from < this.words.length ? HIDDEN : ""]
      .filter(Boolean)
      .join(" ");
  }

  describeReply(frames: readonly Buffer[], secrets: Secrets): string {
    const leaves = frames.slice(0, MOST_WORDS).flatMap((frame) => leavesOf(frame, MOST_WORDS + 1));
    const isSecret = this.#secretFrom() < Infinity || leaves.some((leaf) => namesSecret(startOf(leaf)));
    const failure = frames.find(isError);
    // An error may quote the command's arguments.
    if (failure !== undefined)
      return `error ${startOf(leavesOf(failure)[0]!).split(this.#secretFrom() < Infinity ? " " : "\n")[0]}`;
    return isSecret ? HIDDEN : describeWords(leaves, secrets) || "nothing";
  }

  /** The place of the first word that may be a password. */
  #secretFrom(): number {
    if (/^(auth|acl|migrate)$/.test(this.name)) return this.name === "acl" ? 2 : 1;
    const at = this.words.findIndex(
      (word) => /^auth$|masterauth|requirepass/i.test(startOf(word)) || namesSecret(startOf(word)),
    );
    if (at < 0) return Infinity;
    // A plain name is shown. Anything else, such as JSON, may have the value in it too.
    return /^[a-z_-]+$/i.test(startOf(this.words[at]!)) ? at + 1 : Math.max(at, 1);
  }

  #word(at: number): string {
    return this.words[at]?.toString("latin1", 0, 32).toLowerCase() ?? "";
  }

  #blockOption(): number | undefined {
    // A group, a consumer or a stream may be called "block".
    for (let at = 1; at < this.words.length - 1 && this.#word(at) !== "streams"; at++) {
      if (this.#word(at) === "block") return at + 1;
      if (this.#word(at) === "group") at += 2;
    }
    return undefined;
  }
}

function startOf(word: Buffer | null): string {
  return word?.toString("utf8", 0, LONGEST_READ) ?? "nil";
}

function describeWords(words: readonly (Buffer | null)[], secrets: Secrets): string {
  const shown = words.slice(0, MOST_WORDS).map((word) => {
    const text = secrets.hide(startOf(word));
    const short = text.length > LONGEST_WORD ? `${text.slice(0, LONGEST_WORD)}…` : text;
    return /^\S+$/.test(short) ? short : `"${short}"`;
  });
  return shown.join(" ") + (words.length > MOST_WORDS ? " …" : "");
}
