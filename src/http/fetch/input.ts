import { copyOf } from "../../drivers/bytes.ts";
import type { Channel } from "../../drivers/driver.ts";
import type { Clock } from "../../scheduler/clock.ts";
import { countUpload } from "../collector.ts";
import { type ExchangeOwner, FetchExchange } from "./fetch-exchange.ts";
import { type Llhttp, type ParserOwner, type RequestHead, RequestParser } from "./parser.ts";
import type { FetchSettings } from "./settings.ts";

/** With so many requests waiting their turn, no more is parsed or read. */
const MOST_WAITING = 4;
/** The limits are looked at between two pieces of this size. */
const LARGEST_PIECE = 64 * 1024;

/**
 * What one connection receives. Its memory is bounded: one read that is not yet parsed, the requests of one piece, and
 * the buffers of the few bodies that may wait.
 */
export class Input implements ParserOwner {
  /** The requests that have yet to begin, oldest first. */
  readonly waiting: FetchExchange[] = [];
  /** The request whose body is arriving. */
  arriving: FetchExchange | undefined = undefined;
  /** A request that is not the handler's. Nothing after it is parsed. */
  upgrade: RequestHead | undefined = undefined;
  /** Input that has been read and not parsed. */
  unparsed: Buffer | undefined = undefined;
  /** When the first bytes came of a request that is not all here. */
  partialSince: number | undefined = undefined;
  /** When the last of them came. */
  partialAt = -Infinity;
  ended = false;
  readonly #owner: ExchangeOwner;
  readonly #channel: Channel;
  readonly #clock: Clock;
  readonly #parser: RequestParser;
  readonly #takesUpgrades: boolean;
  #inRequest = false;
  #reading = false;

  constructor(owner: ExchangeOwner, channel: Channel, clock: Clock, llhttp: Llhttp, settings: FetchSettings) {
    this.#owner = owner;
    this.#channel = channel;
    this.#clock = clock;
    this.#takesUpgrades = settings.onUpgrade !== undefined;
    this.#parser = new RequestParser(llhttp, settings.maxHeaderSize, this);
  }

  /** Once the input has proved bad, the status that says so. */
  get failure(): number | undefined {
    return this.#parser.failure;
  }

  get #blocked(): boolean {
    return this.waiting.length >= MOST_WAITING || this.arriving?.body?.full === true || this.upgrade !== undefined;
  }

  /** Waiting requests alone do not stop the reading, or a client that then left would go unnoticed. */
  get #hasRoom(): boolean {
    return this.unparsed === undefined && this.arriving?.body?.full !== true && this.upgrade === undefined;
  }

  /** It keeps no part of `bytes`. */
  add(bytes: Uint8Array): void {
    if (this.unparsed === undefined) this.#parse(bytes);
    else this.unparsed = Buffer.concat([this.unparsed, bytes]);
    if (!this.#hasRoom) this.setReading(false);
  }

  /** Parses and reads on, as far as there is room. Gives whether it has parsed anything. */
  resume(): boolean {
    const { unparsed } = this;
    const parses = unparsed !== undefined && !this.#blocked;
    if (parses) {
      this.unparsed = undefined;
      this.#parse(unparsed);
    }
    this.setReading(this.#hasRoom);
    return parses;
  }

  setReading(reading: boolean): void {
    if ((reading && !this.ended) !== this.#reading) this.#channel.setReading((this.#reading = !this.#reading));
  }

  endsCleanly(): boolean {
    return this.#parser.endsCleanly();
  }

  close(): void {
    this.#parser.close();
    this.waiting.length = 0;
    this.unparsed = undefined;
  }

  requestBegan(): void {
    this.#inRequest = true;
  }

  headParsed(head: RequestHead): boolean {
    if (head.method === "CONNECT" || (head.asksForUpgrade && this.#takesUpgrades)) this.upgrade = head;
    else this.waiting.push((this.arriving = new FetchExchange(this.#owner, head)));
    return this.upgrade !== undefined;
  }

  bodyParsed(chunk: Uint8Array): void {
    countUpload(chunk.length);
    this.arriving?.body?.push(chunk);
  }

  requestParsed(): void {
    const exchange = this.arriving;
    this.arriving = this.partialSince = undefined;
    this.#inRequest = false;
    if (exchange === undefined) return;
    exchange.received = true;
    exchange.body?.end();
  }

  #parse(bytes: Uint8Array): void {
    let from = 0;
    while (from < bytes.length && !this.#blocked && this.failure === undefined) {
      const isOnePiece = from === 0 && bytes.length <= LARGEST_PIECE;
      from += this.#parser.parse(isOnePiece ? bytes : bytes.subarray(from, from + LARGEST_PIECE));
    }
    if (from < bytes.length && this.failure === undefined) this.unparsed = copyOf(bytes.subarray(from));
    if (!this.#inRequest) return;
    this.partialAt = this.#clock.now();
    this.partialSince ??= this.partialAt;
  }
}
