/** The replies of one run, in order, so that a second run of its seed can be compared with it. */
import crypto from "node:crypto";
import { escapeControls } from "../../base/errors.ts";

/** Later replies are compared as one. */
const MOST_REPLIES = 50_000;

interface Entry {
  time: number;
  client: string;
  request: string;
  reply: string;
  digest: string;
}

function exchangeOf(entry: Entry | undefined): string {
  if (entry === undefined) return "nothing more";
  return escapeControls(`at ${entry.time.toFixed(3)}, ${entry.client} ran ${entry.request} and got ${entry.reply}`);
}

export class Transcript {
  readonly #entries: Entry[] = [];
  #rest = "";

  add(entry: Omit<Entry, "digest">, compared: readonly (Buffer | string)[]): void {
    const full = this.#entries.length === MOST_REPLIES;
    const hash = crypto.createHash("sha256").update(this.#rest).update(entry.client);
    for (const part of compared) hash.update(part);
    if (full) this.#rest = hash.digest("base64");
    else this.#entries.push({ ...entry, digest: hash.digest("base64") });
  }

  /** Whole lines on the first reply that is not the same in `replay`, or `undefined` if all are. */
  firstDifference(replay: Transcript): string | undefined {
    const [ours, theirs] = [this.#entries, replay.#entries];
    for (let at = 0; at < Math.max(ours.length, theirs.length); at++) {
      const [first, second] = [ours[at], theirs[at]];
      if (first?.digest === second?.digest) continue;
      const heading = `The first reply that differed was number ${at + 1}`;
      if (first === undefined || first.client !== second?.client || first.request !== second.request) {
        return `${heading}:\n  first run:  ${exchangeOf(first)}\n  second run: ${exchangeOf(second)}\n`;
      }
      const subject = escapeControls(`${heading}, at ${first.time.toFixed(3)}, to ${first.client}'s ${first.request}`);
      if (first.reply === second.reply) return `${subject}\n  in a part that is not shown\n`;
      return `${subject}\n  first run:  ${escapeControls(first.reply)}\n  second run: ${escapeControls(second.reply)}\n`;
    }
    return this.#rest === replay.#rest ? undefined : `A reply after the first ${MOST_REPLIES} differed.\n`;
  }
}
