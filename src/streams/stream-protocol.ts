import { systemError } from "../drivers/system-error.ts";
import { WaitQueue } from "../sync/wait-queue.ts";
import { OWN_PROTOCOL } from "../transports/base-transport.ts";
import type { Protocol, Transport } from "../transports/transport.ts";

/** The methods through which a `StreamReader` gets its input. */
export interface InputSink {
  feedFrom(transport: Transport): void;
  feed(chunk: Buffer): void;
  feedEof(): void;
  setException(error: unknown): void;
}

/** Feeds a reader, and wakes a writer's waiters. */
export class StreamProtocol<Reader extends InputSink> implements Protocol {
  readonly reader: Reader | undefined;
  transport!: Transport;
  /** Set by `connectionLost`. */
  ended = false;
  error: Error | undefined = undefined;
  /** Whether a call has thrown `lossError()`. */
  lossThrown = false;
  #drainWaiters: WaitQueue | undefined = undefined;
  #closeWaiters: WaitQueue | undefined = undefined;

  constructor(reader: Reader | undefined) {
    this.reader = reader;
  }

  get [OWN_PROTOCOL](): true {
    return true;
  }

  get drainWaiters(): WaitQueue {
    return (this.#drainWaiters ??= new WaitQueue());
  }

  get closeWaiters(): WaitQueue {
    return (this.#closeWaiters ??= new WaitQueue());
  }

  /** What writing to a connection that is gone throws. */
  lossError(): Error {
    this.lossThrown = true;
    return this.error ?? systemError(this.reader === undefined ? "EPIPE" : "ECONNRESET", "write");
  }

  connectionMade(transport: Transport): void {
    this.transport = transport;
    this.reader?.feedFrom(transport);
  }

  dataReceived(data: Buffer): void {
    this.reader!.feed(data);
  }

  /** A TLS peer that has sent close_notify is waiting for ours. */
  eofReceived(): boolean {
    this.reader!.feedEof();
    return this.transport.canWriteEof();
  }

  resumeWriting(): void {
    this.#drainWaiters?.wakeAll();
  }

  connectionLost(error: Error | undefined): void {
    this.ended = true;
    this.error = error;
    if (error === undefined) this.reader?.feedEof();
    else this.reader?.setException(error);
    this.#drainWaiters?.wakeAll();
    this.#closeWaiters?.wakeAll();
  }
}
