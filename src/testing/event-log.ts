import { Deque } from "../base/deque.ts";
import { escapeControls } from "../base/errors.ts";

const MOST_EVENTS = 30;
const LONGEST_EVENT = 160;

/** The last events of a run, for the reader of its failure. */
export class EventLog {
  readonly #now: () => number;
  readonly #events = new Deque<{ time: number; text: string }>();
  #most = MOST_EVENTS;
  #dropped = 0;
  #ended = false;

  constructor(now: () => number) {
    this.#now = now;
  }

  keepAtLeast(events: number): void {
    this.#most = Math.max(this.#most, events);
  }

  add(text: string, longest = LONGEST_EVENT): void {
    if (this.#ended) return;
    this.#events.push({ time: this.#now(), text: text.length > longest ? `${text.slice(0, longest)}…` : text });
    if (this.#events.size <= this.#most) return;
    this.#events.shift();
    this.#dropped++;
  }

  /** What follows is only the tidying up. */
  end(): void {
    this.#ended = true;
  }

  /** Gives whole lines, or nothing if nothing happened, and forgets them. */
  take(): string {
    const lines: [time: string, text: string][] = [];
    while (this.#events.size > 0) {
      const { time, text } = this.#events.shift();
      lines.push([time.toFixed(3), text]);
    }
    if (lines.length === 0) return "";
    const width = lines.at(-1)![0].length;
    const heading =
      this.#dropped === 0 ? "What happened" : `The last ${lines.length} of ${lines.length + this.#dropped} events`;
    const body = lines.map(([time, text]) => `  ${time.padStart(width)}  ${escapeControls(text)}\n`);
    return `${heading}, in virtual seconds:\n${body.join("")}`;
  }
}
