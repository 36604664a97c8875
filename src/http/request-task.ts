/**
 * The task of one request or upgrade. It has no work of its own: the server's listeners run in its scope. It ends when
 * the *exchange* (the response, or the upgraded connection) has closed and no wait stands in that scope.
 *
 * If it is cancelled and the application then leaves the exchange open, the task ends that too.
 */
import type { EventEmitter } from "node:events";
import type { IncomingMessage, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { cancelledError, escapeControls } from "../base/errors.ts";
import { CallbackScope } from "../core/cancellation/callback-scope.ts";
import { absorbUnhandledCancellations } from "../core/cancellation/unhandled.ts";
import type { Context } from "../core/context.ts";
import type { TimerHandle } from "../core/handle.ts";
import type { Member, Scope } from "../core/scope.ts";
import { NO_WORK, Task } from "../core/task.ts";
import { whenCodeStops } from "./one-by-one.ts";
import type { Home } from "./scoped-events.ts";

/** Seconds that a handler has to answer after its last cancelled wait, since its cleanup may be on a foreign promise. */
const TIME_TO_ANSWER = 1;
/** Seconds for a goodbye that has been written to get its reply. */
const TIME_TO_PART = 0.1;
const LONGEST_PATH_IN_A_NAME = 200;

/** A request's connection, and through that its server. */
export interface RequestOwner {
  readonly scope: Scope;
  /** Holds the waits that begin after their request's task has ended. */
  readonly lateWaits: Scope;
  exchangeClosed(task: RequestTask, answered: boolean): void;
  taskEnded(): void;
}

class RequestScope extends CallbackScope {
  /** Set if it outlives its task. */
  #lateWaits: Scope | undefined = undefined;

  #answered = false;

  /** A handler that is on a foreign promise has yet to hear of the cancellation, so the scope stays open for it. */
  outliveTask(lateWaits: Scope): void {
    this.#lateWaits = lateWaits;
    this.cancellation?.end();
    this.onRest({ run: () => this.#rest() });
  }

  /** That handler has come to its end. A pool that it happened to start must not inherit the cancellation for good. */
  answeredLate(): void {
    this.#answered = true;
    whenCodeStops({ run: () => this.atRest && this.#rest() });
  }

  override add(member: Member): void {
    if (this.holder === undefined && this.#lateWaits?.open === true) this.#lateWaits.add(this);
    super.add(member);
  }

  override cancellationWentUnhandled(): void {
    (this.task as RequestTask).handlerDied();
  }

  #rest(): void {
    if (!this.open) return;
    if (this.#answered) this.closeInto(this.#lateWaits!);
    else this.holder?.remove(this);
  }
}

function ignored(this: unknown): unknown {
  return this;
}

/** A handler that answers after all must not crash on a response that has been sent. */
const DEAF_RESPONSE = {
  setHeader: ignored,
  setHeaders: ignored,
  appendHeader: ignored,
  removeHeader: ignored,
  writeHead: ignored,
  write: () => true,
  end: ignored,
};

export class RequestTask extends Task<void> implements Home {
  declare readonly scope: RequestScope;
  readonly owner: RequestOwner;
  readonly request: IncomingMessage;
  readonly peer: ServerResponse | Socket;
  readonly upgraded: boolean;
  /** Routers rewrite the request's own. */
  readonly #method: string | undefined;
  #url: string | undefined;
  #exchange: "open" | "ending" | "closed" = "open";
  #handlerDied = false;
  #patience: TimerHandle | undefined = undefined;

  constructor(owner: RequestOwner, request: IncomingMessage, peer: ServerResponse | Socket, upgraded: boolean) {
    const { loop } = owner.scope;
    super(
      NO_WORK,
      { loop: loop.publicLoop, context: owner.scope.values() as unknown as Context, name: "" },
      RequestScope,
    );
    this.owner = owner;
    this.request = request;
    this.peer = peer;
    this.upgraded = upgraded;
    this.#method = request.method;
    this.#url = request.url ?? "";
    this.startedAt = loop.scheduler.inBurst ? loop.scheduler.turnTime : loop.scheduler.clock.now();
    this.scope.begin();
    this.scope.onRest(this);
    loop.holdTask(this);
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
    this.loop.scheduler.enqueue(this);
    return true;
  }

  override get supervised(): boolean {
    return true;
  }

  override describeForeignWait(): string {
    return this.upgraded ? "its connection to close" : "its response to end";
  }

  closed(emitter: EventEmitter): void {
    if (emitter !== this.peer || this.#exchange === "closed") return;
    this.#exchange = "closed";
    this.owner.exchangeClosed(this, !this.upgraded && this.peer.writableEnded);
    // Not at once: code that has just ended the response may be about to wait.
    whenCodeStops(this);
  }

  /** Nothing caught its cancellation, so no answer is coming. */
  handlerDied(): void {
    this.#handlerDied = true;
    this.loop.scheduler.enqueue(this);
  }

  /** Looks at whether it can end. */
  override run(): void {
    if (this.done()) return;
    this.#patience?.cancel();
    if (!this.scope.atRest) return;
    if (this.#exchange === "closed") this.#finish();
    else if (this.#exchange === "open" && this.scope.requests > 0) this.#awaitAnswer();
  }

  #awaitAnswer(): void {
    const { scope, loop } = this;
    const heard = scope.cancellation?.taken === true || scope.abortReason !== undefined;
    const seconds = !heard ? 0 : !this.#handlerDied ? TIME_TO_ANSWER : this.upgraded ? TIME_TO_PART : 0;
    this.#patience = loop.face.callLater(seconds, () => scope.atRest && scope.requests > 0 && this.#endExchange());
  }

  #endExchange(): void {
    this.#exchange = "ending";
    const response = this.peer as ServerResponse;
    if (this.upgraded) return endSocket(this.peer as Socket);
    if (response.writableEnded) return;
    // Only the loss of its connection can tell a client that a response which has begun is not whole.
    if (response.headersSent) return void response.destroy();
    for (const name of response.getHeaderNames()) response.removeHeader(name);
    response.writeHead(503, { "content-length": 0 }).end();
    Object.assign(response, DEAF_RESPONSE);
  }

  #finish(): void {
    const { scope, owner } = this;
    const cancelled = scope.requests > 0;
    const error = cancelled ? (scope.cancellation?.newError() ?? cancelledError(undefined)) : undefined;
    if (cancelled && !this.#answeredByHandler()) this.#keepScopeForHandler();
    else scope.closeInto(owner.lateWaits);
    this.loop.releaseTask(this);
    if (error === undefined) this.fulfil();
    else this.markCancelled(error);
    owner.taskEnded();
  }

  #answeredByHandler(): boolean {
    const heard = this.scope.cancellation?.owed !== true;
    return heard && !this.upgraded && this.peer.writableEnded && this.peer.end !== ignored;
  }

  #keepScopeForHandler(): void {
    const { scope } = this;
    scope.outliveTask(this.owner.lateWaits);
    if (this.upgraded) return;
    const response = this.peer as { end: (this: unknown, ...args: unknown[]) => unknown };
    const { end } = response;
    response.end = function (...args) {
      scope.answeredLate();
      return end.apply(this, args);
    };
  }
}

function endSocket(socket: Socket): void {
  if (socket.writableFinished) socket.destroy();
  else socket.end().once("finish", () => socket.destroy());
}

/** A query, or the user part of a proxy's URL, may hold secrets. */
function pathOf(url: string): string {
  const path = url.replace(/[?#].*/s, "").replace(/^([a-z][\w+.-]*:\/\/)[^/]*@/i, "$1");
  return path.length > LONGEST_PATH_IN_A_NAME ? `${path.slice(0, LONGEST_PATH_IN_A_NAME)}...` : path;
}
