/**
 * The task of one request or upgrade. It has no work of its own: the server's listeners run in its scope. It ends when
 * the *exchange* (the response, or the upgraded connection) has closed and that scope has no library wait left.
 *
 * If it is cancelled and the application then leaves the exchange open, the task ends that too.
 *
 * With a `timeout`, the exchange may close while the handler is still at work on a foreign promise. So the task also
 * lasts until the handler has answered, which is the only sign of its end, or until the deadline's grace is over.
 */
import type { EventEmitter } from "node:events";
import { cancelledError, escapeControls } from "../base/errors.ts";
import { watchAfterThrow } from "../core/cancellation/guesses.ts";
import { absorbUnhandledCancellations } from "../core/cancellation/unhandled.ts";
import type { Context } from "../core/context.ts";
import type { TimerHandle } from "../core/handle.ts";
import { Scope } from "../core/scope.ts";
import { NO_WORK, Task } from "../core/task.ts";
import type { ConnectionOwner } from "./client-connection.ts";
import { countUpload } from "./collector.ts";
import type { Exchange, OwnStatus } from "./exchange.ts";
import { whenCodeStops } from "./one-by-one.ts";
import { expectCancellation } from "./quiet-frameworks.ts";
import { type DeadlineOwner, RequestDeadline } from "./request-deadline.ts";
import { RequestScope } from "./request-scope.ts";
import { callersLimit, ownLimit, type RequestSettings } from "./request-settings.ts";
import type { EventOwner } from "./scoped-events.ts";

/** Seconds that a handler has to answer after its last cancelled wait, since its cleanup may be on a foreign promise. */
const TIME_TO_ANSWER = 1;
/** Seconds for the peer of an upgraded connection to reply to a closing message, such as a WebSocket's close frame. */
const TIME_FOR_CLOSE_REPLY = 0.1;
/** Seconds of quiet after which a stream whose client has left is taken to be over. Many never end their response. */
const TIME_TO_STOP_STREAMING = 1;
const LONGEST_PATH_IN_A_NAME = 200;

/** A request's connection. */
export interface RequestOwner {
  readonly scope: Scope;
  readonly owner: ConnectionOwner;
  exchangeClosed(task: RequestTask): void;
  /** Comes just before the 504. */
  timingOut?(exchange: Exchange): void;
}

export class RequestTask<Kind extends Exchange = Exchange> extends Task<void> implements EventOwner, DeadlineOwner {
  declare readonly scope: RequestScope;
  /** Holds the waits that begin after it has ended. */
  readonly lateWaits: Scope;
  /** Dropped when it ends: any timer that its handler set keeps the task alive, and must not keep the body too. */
  #exchange: Kind | undefined;
  #connection: RequestOwner | undefined;
  /** Routers rewrite the request's own. */
  readonly #method: string | undefined;
  #url: string | undefined;
  #giveUpTimer: TimerHandle | undefined = undefined;
  #awaitsHandler = false;

  constructor(connection: RequestOwner, exchange: Kind) {
    const { loop } = connection.scope;
    const context = connection.scope.values() as unknown as Context;
    super(NO_WORK, { loop: loop.publicLoop, context, name: "" }, RequestScope);
    this.lateWaits = connection.owner.lateWaits;
    this.#connection = connection;
    this.#exchange = exchange;
    this.#method = exchange.method;
    this.#url = exchange.target;
    this.startedAt = loop.scheduler.inBurst ? loop.scheduler.turnTime : loop.scheduler.clock.now();
    this.scope.begin();
    this.scope.onDrained(this);
    loop.holdTask(this);
    connection.owner.taskBegan();
  }

  /** Only until it is done. */
  get exchange(): Kind {
    return this.#exchange!;
  }

  /** Gives it the deadline that `settings` and its `timeoutHeader` ask for, if any. Call it before the handler. */
  limit<Subject>(settings: RequestSettings<Subject>, request: Subject, timeoutHeader: unknown): void {
    let seconds = callersLimit(timeoutHeader);
    try {
      seconds = Math.min(ownLimit(settings, request), seconds);
    } catch (exception) {
      const message = "The timeout function of an HTTP server failed, so this request has no limit of the server's";
      this.loop.facade.callExceptionHandler({ message, exception, task: this });
    }
    if (seconds < Infinity || settings.cancelOnDisconnect) this.exchange.watchHandler();
    if (seconds === Infinity) return;
    this.#awaitsHandler = true;
    this.scope.timeout = new RequestDeadline(this, this.exchange, request, this.startedAt!, seconds, settings.grace);
  }

  /** The server's time is up, so only the waits of its cleanup can still hold it. */
  stopAwaitingHandler(): void {
    this.#awaitsHandler = false;
  }

  timedOut(): void {
    const { exchange } = this;
    if (exchange.request !== undefined) expectCancellation(exchange.request);
    if (exchange.state !== "open") return;
    this.#connection!.timingOut?.(exchange);
    this.#endExchange(504);
  }

  review(): void {
    this.loop.scheduler.enqueue(this);
  }

  override getName(): string {
    if (this.#url !== undefined) this.setName(escapeControls(`${this.#method} ${pathOf(this.#url)}`));
    return super.getName();
  }

  override setName(name: string): void {
    this.#url = undefined;
    super.setName(name);
  }

  override cancel(message?: string | null): boolean {
    if (!super.cancel(message)) return false;
    // Listeners that took the signal reject with no wait of the library's involved.
    absorbUnhandledCancellations();
    this.review();
    return true;
  }

  override describeForeignWait(): string {
    if (this.exchange.state !== "open" && this.#awaitsHandler) return "its handler to end";
    return this.exchange.upgraded ? "its connection to close" : "its response to end";
  }

  /** Its response has ended, or its connection has. */
  exchangeClosed(): void {
    const exchange = this.#exchange;
    if (exchange === undefined || exchange.state === "closed") return;
    exchange.state = "closed";
    if (this.#awaitsHandler && !exchange.answeredByHandler) exchange.whenHandlerAnswers(() => whenCodeStops(this));
    const connection = this.#connection!;
    if (!exchange.answered && connection.owner.cancelOnDisconnect && this.scope.requests === 0 && !exchange.whole) {
      this.cancelBecause("disconnect", "the client has gone");
      // The reading of a body that was cut short fails.
      if (!exchange.received) watchAfterThrow(this.scope.cancellation!);
    }
    connection.exchangeClosed(this);
    // Not at once: code that has just ended the response may be about to wait.
    whenCodeStops(this);
  }

  read(chunk: unknown): void {
    if (this.#exchange?.upgraded === false) countUpload((chunk as { length?: number } | null)?.length ?? 0);
  }

  /** Gives the scope for code that is told of a close. */
  closing(emitter?: EventEmitter): Scope {
    const { scope } = this;
    if (this.#exchange?.endsWith(emitter) === true) this.exchangeClosed();
    if (scope.requests === 0) return scope;
    // The listeners of `close` are cleanup, which the cancellation must not reach.
    const aside = new Scope(this.loop, this, scope.context);
    aside.closeInto(this.lateWaits);
    return aside;
  }

  /** Checks whether the task can end. */
  override run(): void {
    if (this.done()) return;
    this.#giveUpTimer?.cancel();
    if (!this.scope.drained) return;
    const { state } = this.exchange;
    if (state === "open" && this.scope.requests > 0) this.#awaitAnswer();
    if (state !== "closed") return;
    if (!this.#handlerMayBeWorking()) this.#finish();
    else if (this.exchange.begun && !this.scope.timeout!.expired) this.#awaitEndOfStream();
  }

  #handlerMayBeWorking(): boolean {
    const { timeout, hadUnhandledCancellation, cancellation } = this.scope;
    if (!this.#awaitsHandler || !timeout!.running || this.exchange.answeredByHandler) return false;
    return !(hadUnhandledCancellation && cancellation?.errors.length === 0);
  }

  #awaitEndOfStream(): void {
    this.#giveUpTimer = this.loop.facade.callLater(TIME_TO_STOP_STREAMING, () => {
      if (!this.scope.watchers().busy) this.#awaitsHandler = false;
      this.run();
    });
  }

  #endExchange(status: OwnStatus): void {
    const { scope } = this;
    const error = (): Error => {
      absorbUnhandledCancellations();
      return scope.cancellation?.newError() ?? cancelledError("the request has been answered");
    };
    this.exchange.endInstead(status, error);
  }

  #awaitAnswer(): void {
    const { scope, loop, exchange } = this;
    const { errors, waitsReached } = scope.cancellation!;
    const mayBeCleaningUp = errors.length > 0;
    const seconds = mayBeCleaningUp ? TIME_TO_ANSWER : exchange.upgraded && waitsReached > 0 ? TIME_FOR_CLOSE_REPLY : 0;
    this.#giveUpTimer = loop.facade.callLater(seconds, () => {
      if (scope.drained && scope.requests > 0 && exchange.state === "open") this.#endExchange(503);
    });
  }

  #finish(): void {
    const { scope } = this;
    const { exchange } = this;
    const { owner } = this.#connection!;
    const cancelled = scope.requests > 0;
    const error = cancelled ? (scope.cancellation?.newError() ?? cancelledError(undefined)) : undefined;
    if (cancelled && !exchange.answeredByHandler) keepForHandler(scope, exchange, this.lateWaits);
    else scope.closeInto(this.lateWaits);
    this.#connection = this.#exchange = this.#giveUpTimer = undefined;
    this.loop.releaseTask(this);
    if (error === undefined) this.fulfil();
    else this.markCancelled(error);
    owner.taskEnded();
  }
}

function keepForHandler(scope: RequestScope, exchange: Exchange, lateWaits: Scope): void {
  if (scope.timeout?.expired === false) scope.timeout.stop();
  scope.outliveTask(lateWaits);
  exchange.whenHandlerAnswers(() => scope.answeredLate());
}

/** A query, or the user part of a proxy's URL, may hold secrets. */
export function pathOf(url: string): string {
  const path = url.replace(/[?#].*/s, "").replace(/^([a-z][\w+.-]*:\/\/)[^/]*@/i, "$1");
  return path.length > LONGEST_PATH_IN_A_NAME ? `${path.slice(0, LONGEST_PATH_IN_A_NAME)}...` : path;
}
