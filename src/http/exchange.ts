import type { IncomingMessage } from "node:http";

/** The statuses with which the library answers in place of a handler. */
export type OwnStatus = 503 | 504;

/** One request and its answer, as the request's task sees them. */
export abstract class Exchange {
  state: "open" | "ending" | "closed" = "open";
  /** The library has ended it in place of its handler. */
  takenOver = false;
  #answeredLate = false;
  #onAnswer: (() => void) | undefined = undefined;

  abstract get method(): string | undefined;

  /** The path and the query, as the client sent them. */
  abstract get target(): string;

  /** Node's object for the request, if it has one. */
  abstract readonly request: IncomingMessage | undefined;

  /** Whether all of the request's body has arrived. */
  abstract get received(): boolean;

  /** Whether its response has been ended, by anyone. */
  abstract get answered(): boolean;

  /** Whether the head of its response has been sent. */
  abstract get begun(): boolean;

  get upgraded(): boolean {
    return false;
  }

  /** Whether the handler has given all of its answer, though it may have yet to end the response. */
  get whole(): boolean {
    return this.answered && !this.takenOver;
  }

  get answeredByHandler(): boolean {
    return this.#answeredLate || this.whole;
  }

  /** Whether the `close` event of `emitter` is the end of this exchange. */
  endsWith(_emitter: unknown): boolean {
    return false;
  }

  /** Call it before the handler, if it matters when that has answered. */
  watchHandler(): void {}

  /** Ends it in place of a handler that has not. `error` is for the writes that the handler still makes. */
  endInstead(status: OwnStatus, error: () => Error): void {
    this.state = "ending";
    if (this.answered) return;
    this.takenOver = true;
    this.takeOver(status, error);
  }

  /** Calls `callback`, in place of any earlier one, when the handler ends a response that has closed without it. */
  whenHandlerAnswers(callback: () => void): void {
    this.#onAnswer = callback;
  }

  protected get expectsLateAnswer(): boolean {
    return this.#onAnswer !== undefined;
  }

  protected handlerAnsweredLate(): void {
    this.#answeredLate = true;
    this.#onAnswer?.();
  }

  protected abstract takeOver(status: OwnStatus, error: () => Error): void;
}
