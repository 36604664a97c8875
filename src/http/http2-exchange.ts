import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from "node:http";
import type { ServerHttp2Stream } from "node:http2";
import type { OwnStatus } from "./exchange.ts";
import { unwrapped } from "./late-answer.ts";
import { NodeExchange } from "./node-exchange.ts";

/** HTTP/2. Its peer is the response of Node's compatibility API or, for a listener of `stream`, the stream itself. */
export class Http2Exchange extends NodeExchange {
  readonly #stream: ServerHttp2Stream;
  readonly #tunnel: boolean;

  constructor(request: IncomingMessage, peer: object, stream: ServerHttp2Stream, tunnel: boolean) {
    super(request, peer as ServerResponse);
    this.#stream = stream;
    this.#tunnel = tunnel;
  }

  /** A listener of `stream` has no request object, so this makes one of what a task and a `timeout` function read. */
  static ofStream(stream: ServerHttp2Stream, headers: IncomingHttpHeaders): Http2Exchange {
    const request = { method: headers[":method"], url: headers[":path"], headers, socket: stream.session!.socket };
    return new Http2Exchange(request as unknown as IncomingMessage, stream, stream, request.method === "CONNECT");
  }

  override get upgraded(): boolean {
    return this.#tunnel;
  }

  /** Node also ends a stream that its client has reset, and ends that of a HEAD request from the start. */
  get answered(): boolean {
    const stream = this.#stream;
    return stream.writableEnded && stream.headersSent && !stream.aborted;
  }

  get begun(): boolean {
    return this.#stream.headersSent;
  }

  protected takeOver(status: OwnStatus, error: () => Error): void {
    const stream = this.#stream.on("error", () => {});
    if (stream.headersSent || stream.closed || stream.destroyed) {
      // Node's `close(code)` would first end the body, as if that were whole.
      stream.destroy(error());
    } else {
      unwrapped(stream, "respond")({ ":status": status }, { endStream: true });
      // It tells a client that is still sending its body to stop.
      if (!stream.readableEnded && !stream.endAfterHeaders) stream.close();
    }
    // The response to a HEAD request does not close before it is ended.
    if (this.request.method === "HEAD") unwrapped(this.peer, "end")();
    this.ignoreHandler(status, error);
    if ((this.peer as object) === stream) return;
    // For a method of the response that the handler looked up before its wait.
    Object.defineProperty(stream, "headersSent", { value: false });
    stream.respond = () => {};
  }
}
