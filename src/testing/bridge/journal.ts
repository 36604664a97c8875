import { escapeControls } from "../../base/errors.ts";
import { warnOnce } from "../../base/warnings.ts";
import type { EventLog } from "../event-log.ts";
import { Secrets } from "./secrets.ts";
import { Transcript } from "./transcript.ts";

/** An ORM's statements are long, and a few transactions are many events. */
const LONGEST_TEXT = 300;
const MOST_EVENTS = 100;

/** What the bridges of one run write down. All text passes through here, and loses its passwords. */
export class Journal {
  readonly secrets = new Secrets();
  readonly transcript = new Transcript();
  readonly #eventLog: EventLog;
  readonly #now: () => number;
  #ended = false;

  constructor(eventLog: EventLog, now: () => number) {
    this.#eventLog = eventLog;
    this.#now = now;
    eventLog.keepAtLeast(MOST_EVENTS);
  }

  log(text: string): void {
    this.#eventLog.add(this.clean(text), Infinity);
  }

  record(client: string, request: string, reply: string, compared: readonly (Buffer | string)[]): void {
    if (this.#ended) return;
    this.transcript.add(
      { time: this.#now(), client, request: this.clean(request), reply: this.clean(reply) },
      compared,
    );
  }

  /** Real time or the server's own scheduling has had a say in this run. `kind` is warned of once. */
  warnMayNotReplay(kind: string, reason: string): void {
    if (this.#ended) return;
    this.log(`this run may not replay: ${reason}`);
    const message = `A run with a bridge may not replay: ${escapeControls(this.clean(reason))}.`;
    warnOnce("ASYNCIO_MAY_NOT_REPLAY", message, undefined, `bridge ${kind}`);
  }

  /** The bridge has had to do something that a real server would not. */
  warnDiffers(kind: string, difference: string): void {
    this.log(difference);
    warnOnce(
      "ASYNCIO_BRIDGE_DIFFERS",
      `A simulation may differ from life: ${difference}.`,
      undefined,
      `bridge ${kind}`,
    );
  }

  end(): void {
    this.#ended = true;
  }

  clean(text: string): string {
    const line = this.secrets.hide(text).replace(/[ \t\r\n]+/g, " ");
    return line.length > LONGEST_TEXT ? `${line.slice(0, LONGEST_TEXT)}…` : line;
  }
}
