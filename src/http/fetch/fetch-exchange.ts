import { Exchange, type OwnStatus } from "../exchange.ts";
import { type HandlerCall, takesBody } from "./handler-call.ts";
import { CLOSE_LINE, headText } from "./head-text.ts";
import type { FixedBody } from "./light-response.ts";
import type { Output } from "./output.ts";
import type { RequestHead } from "./parser.ts";
import type { Reply } from "./reply.ts";
import { RequestBody } from "./request-body.ts";
import { plainHead, type ResponseHead } from "./response-head.ts";

export interface ExchangeOwner {
  readonly output: Output;
  readonly keepAliveLines: string;
  /** Whether the response that is about to begin must be the connection's last. */
  readonly isEnding: boolean;
  /** Has it see whether it can read or answer more. */
  readonly wake: () => void;
  /** The response has been written whole. */
  responded(): void;
  drop(): void;
}

/** Up to this length, a body is joined to its head. */
const LONGEST_JOINED = 8 * 1024;

/** A request that the library has parsed itself, and the writing of its response. */
export class FetchExchange extends Exchange implements Reply {
  readonly head: RequestHead;
  readonly body: RequestBody | undefined;
  call: HandlerCall | undefined = undefined;
  received = false;
  answered = false;
  begun = false;
  /** Its response has said that the connection ends with it. */
  isLast = false;
  readonly #owner: ExchangeOwner;
  #chunked = false;
  /** Of the length that its head has announced. */
  #unwritten: number | undefined = undefined;

  constructor(owner: ExchangeOwner, head: RequestHead) {
    super();
    this.#owner = owner;
    this.head = head;
    this.body = takesBody(head.method) ? new RequestBody(owner.wake) : undefined;
  }

  get method(): string {
    return this.head.method;
  }

  get target(): string {
    return this.head.target;
  }

  get request(): undefined {
    return undefined;
  }

  override get whole(): boolean {
    return (this.answered || this.#unwritten === 0) && !this.takenOver;
  }

  get open(): boolean {
    return this.state === "open";
  }

  send(head: ResponseHead, body: FixedBody): void {
    const { output } = this.#owner;
    const text = this.#begin(head, false);
    if (typeof body === "string" && head.isAscii && body.length <= LONGEST_JOINED) output.write(text + body);
    else {
      output.writeLatin1(text, head.isAscii);
      if (body !== null) output.write(body);
    }
    this.#responded();
  }

  begin(head: ResponseHead): void {
    this.#unwritten = head.length;
    this.#chunked = head.length === undefined && this.head.isHttp11;
    // Under HTTP/1.0, only the end of the connection can end a body of unknown length.
    this.#owner.output.writeLatin1(this.#begin(head, head.length === undefined && !this.#chunked), head.isAscii);
    this.#owner.output.sendIfDue();
  }

  write(chunk: Uint8Array): boolean {
    const { output } = this.#owner;
    if (this.#unwritten !== undefined) this.#unwritten -= chunk.length;
    // An empty chunk would end the body.
    const framed = this.#chunked && chunk.length > 0;
    if (framed) output.write(`${chunk.length.toString(16)}\r\n`);
    output.write(chunk);
    if (framed) output.write("\r\n");
    output.sendIfDue();
    return output.hasRoom();
  }

  end(): void {
    if (!this.open) return this.handlerAnsweredLate();
    if (this.#chunked) this.#owner.output.write("0\r\n\r\n");
    this.#responded();
  }

  destroy(): void {
    if (this.open) this.state = "ending";
    this.#owner.drop();
  }

  protected takeOver(status: OwnStatus): void {
    if (this.begun) return this.destroy();
    // Nobody will read the rest of a body that is still arriving.
    this.send({ ...plainHead(status, "", []), length: 0, closes: !this.received }, null);
  }

  #begin(head: ResponseHead, mustClose: boolean): string {
    const owner = this.#owner;
    this.begun = true;
    this.isLast = mustClose || head.closes || !this.head.keepAlive || owner.isEnding;
    return headText(head, this.isLast ? CLOSE_LINE : owner.keepAliveLines, this.#chunked);
  }

  #responded(): void {
    this.answered = true;
    this.#owner.output.sendIfDue();
    this.#owner.responded();
  }
}
