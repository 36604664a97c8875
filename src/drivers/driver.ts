/**
 * A driver only moves bytes. Flow control, half-close and the order of protocol callbacks are in `transports/`.
 *
 * Drivers may call their owners at any time, even while the loop is stopped or from inside `write`; the owners cope.
 */
import type { Duplex } from "node:stream";
import type { Steps } from "../core/strand.ts";

/** What moves a loop's bytes: Node's own sockets, Linux's epoll or io_uring, or a simulation's network. */
export type DriverName = "node" | "epoll" | "uring" | "simulated";

/** One end of a TCP or UDP exchange. */
export interface Address {
  /** An IP address, such as `"127.0.0.1"` or `"::1"`. */
  host: string;
  /** The port's number. */
  port: number;
}

/** An IP address with its port, or the path of a Unix socket. */
export type Endpoint = Address | string;

/** IPv4 or IPv6. */
export type Family = 4 | 6;

/** What the peer had sent, and the channel had not delivered, when the channel failed. */
export interface LastInput {
  chunks: Buffer[];
  /** The peer had finished sending in good order, so nothing is missing. */
  complete: boolean;
}

/** A dead connection's input is limited by the kernel's buffer. This limit is for a peer that only stopped receiving. */
export const MOST_LAST_INPUT = 32 * 1024 * 1024;

/** Keep-alive gives a peer up after this many unanswered probes, a second apart. They are Node's figures. */
export const KEEP_ALIVE_PROBES = 10;

export interface ChannelOwner {
  /** If it has this, a channel that must copy its input has the owner do so, just before `received`. */
  copyInput?(bytes: Uint8Array): Buffer;
  /** If it has this, such a channel calls it in place of both, with bytes that are valid only during the call. */
  receivedInPlace?(bytes: Uint8Array): void;
  /** The chunk is the owner's to keep. Some may still arrive after reading is turned off. */
  received(chunk: Buffer): void;
  inputEnded(): void;
  /** `unsent` has gone down. */
  sent(): void;
  /** The channel has failed, or has finished `close()`. It is destroyed, and calls nothing after this. */
  closed(error: Error | undefined, last?: LastInput): void;
}

/** A connected stream of bytes, or one direction of one. */
export interface Channel {
  readonly readable: boolean;
  readonly writable: boolean;
  readonly canEndOutput: boolean;
  /** Bytes taken by `write` that the system has not taken yet. */
  readonly unsent: number;
  /** Nothing is read until `setReading(true)`. */
  open(owner: ChannelOwner): void;
  setReading(reading: boolean): void;
  /** Copies the data, and sends it before Node next polls. */
  write(data: Uint8Array | string): void;
  /** As `write`, for large data that the caller leaves unchanged until nothing is unsent, so that it need not be copied. */
  lend?(data: Uint8Array): void;
  /** Tries to send now. */
  flush(): void;
  /** Only when nothing is unsent. */
  endOutput(): void;
  /** Only when nothing is unsent. */
  close(): void;
  /** Drops what is unsent, and calls the owner no more. */
  destroy(): void;
  /** Only when nothing is unsent. Gives the connection up as a paused Node stream. */
  detach(): Duplex;
  /** Only before `open`. Gives the connection up as a bare descriptor, where that is possible. */
  detachDescriptor?(): number | undefined;
  /**
   * Gives the connection up at any time, with what is unsent; `undefined` if it has closed. Input that has already been
   * read still comes to the owner, before Node next polls.
   */
  detachWithUnsent?(): { fd: number; unsent: Buffer } | undefined;
  /** The value of `getExtraInfo(name)`. */
  info(name: string): unknown;
  setNoDelay(on: boolean): void;
  /** `undefined` turns probes off. */
  setKeepAlive(idleSeconds: number | undefined): void;
}

export interface ListenOptions {
  backlog: number;
  reusePort: boolean;
}

export interface Acceptor {
  accepted(channel: Channel): void;
  /** Called once for a run of failures. The listener keeps trying. */
  acceptFailed(error: Error): void;
}

export interface Listener {
  readonly endpoint: Endpoint;
  readonly fd: number | undefined;
  start(): void;
  close(): void;
}

export interface AdoptedListener {
  keepProcessAlive(on: boolean): void;
  close(): void;
}

export interface DatagramOptions {
  family: Family;
  local: Address | undefined;
  remote: Address | undefined;
  reusePort: boolean;
  allowBroadcast: boolean;
}

export interface DatagramOwner {
  received(data: Buffer, from: Address): void;
  sent(): void;
  failed(error: Error): void;
}

export interface DatagramChannel {
  readonly unsent: number;
  /** Whether any datagram is unsent, even an empty one. */
  readonly sending: boolean;
  open(owner: DatagramOwner): void;
  /** Copies the data. */
  send(data: Uint8Array, to: Address | undefined): void;
  destroy(): void;
  info(name: string): unknown;
}

export type Connected = (outcome: Channel | Error) => void;

export interface Driver {
  readonly name: DriverName;
  /** The IP addresses of a name, best first; at least one. */
  lookUp(host: string, family: Family | undefined): Steps<string[]>;
  /** Hosts here are IP addresses. Gives a function that abandons the attempt, for use until `connected` is called. */
  connect(remote: Endpoint, local: Address | undefined, connected: Connected): () => void;
  /** Binds. An IPv6 listener takes IPv6 clients only. */
  listen(endpoint: Endpoint, options: ListenOptions, acceptor: Acceptor): Steps<Listener>;
  openDatagram(options: DatagramOptions): Steps<DatagramChannel>;
  /** Takes over the descriptor of a connected stream socket. */
  adopt(fd: number): Channel;
  /** Takes over a descriptor that is listening, and accepts on it. */
  adoptListener?(fd: number, acceptor: Acceptor): AdoptedListener;
}
