import type { FixedBody } from "./light-response.ts";
import type { ResponseHead } from "./response-head.ts";

/** Where the response to one request goes: a connection of the library's own, or a response of `node:http`. */
export interface Reply {
  /** False once the client has left, or the library has answered in place of the handler. */
  readonly open: boolean;
  /** A whole response. `body` is the reply's from now on. */
  send(head: ResponseHead, body: FixedBody): void;
  /** The head of a response whose body follows. */
  begin(head: ResponseHead): void;
  /** Gives false if the next must wait until the reply has drained. */
  write(chunk: Uint8Array): boolean;
  /** On a reply that is no longer open, it only says that the handler is done. */
  end(): void;
  /** Only the loss of its connection can tell a client that a response which has begun is not whole. */
  destroy(): void;
}
