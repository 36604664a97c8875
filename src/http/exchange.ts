import type { IncomingMessage, ServerResponse } from "node:http";
import type { Socket } from "node:net";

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

/** A request with its response, or with its connection if that was upgraded. */
export class Exchange {
  readonly request: IncomingMessage;
  readonly peer: ServerResponse | Socket;
  readonly upgraded: boolean;
  #state: "open" | "ending" | "closed" = "open";

  constructor(request: IncomingMessage, peer: ServerResponse | Socket, upgraded: boolean) {
    this.request = request;
    this.peer = peer;
    this.upgraded = upgraded;
  }

  get state(): "open" | "ending" | "closed" {
    return this.#state;
  }

  /** Whether its response has been ended, by anyone. */
  get answered(): boolean {
    return !this.upgraded && this.peer.writableEnded;
  }

  get answeredByHandler(): boolean {
    return this.answered && this.peer.end !== ignored;
  }

  markClosed(): void {
    this.#state = "closed";
  }

  /** Ends it in place of a handler that has not. */
  end(): void {
    this.#state = "ending";
    if (this.upgraded) endSocket(this.peer as Socket);
    else endResponse(this.peer as ServerResponse);
  }

  whenHandlerAnswers(callback: () => void): void {
    if (this.upgraded) return;
    const response = this.peer as { end: (this: unknown, ...args: unknown[]) => unknown };
    const { end } = response;
    response.end = function (...args) {
      callback();
      return end.apply(this, args);
    };
  }
}

function endSocket(socket: Socket): void {
  if (socket.writableFinished) socket.destroy();
  else socket.end().once("finish", () => socket.destroy());
}

function endResponse(response: ServerResponse): void {
  if (response.writableEnded) return;
  // Only the loss of its connection can tell a client that a response which has begun is not whole.
  if (response.headersSent) return void response.destroy();
  for (const name of response.getHeaderNames()) response.removeHeader(name);
  response.writeHead(503, { "content-length": 0 }).end();
  Object.assign(response, DEAF_RESPONSE);
  // Express meets an error after the headers by destroying the connection, which by then carries other requests.
  Object.defineProperty(response, "headersSent", { value: false, configurable: true });
}
