import type { Address } from "../drivers/driver.ts";
import type { DatagramTransport } from "./datagram-transport.ts";
import type { Transport } from "./transport.ts";

/** The callbacks that every transport makes. A protocol is any object, and each callback is optional. */
export interface BaseProtocol<T> {
  /** First, exactly once. */
  connectionMade?(transport: T): unknown;
  /** Last, exactly once. `error` is undefined after an orderly close or an abort. */
  connectionLost?(error: Error | undefined): unknown;
  /** The write buffer has gone above its high-water mark. */
  pauseWriting?(): unknown;
  /** The write buffer is back at its low-water mark. */
  resumeWriting?(): unknown;
}

export interface Protocol extends BaseProtocol<Transport> {
  /** The data is never empty, and is the protocol's to keep. */
  dataReceived?(data: Buffer): unknown;
  /** The peer has finished sending. Unless this returns true, the transport then closes. */
  eofReceived?(): boolean | undefined | void;
  /** In place of `dataReceived`: gives the buffer to receive into. */
  getBuffer?(sizeHint: number): Uint8Array;
  /** `count` bytes have been put at the start of that buffer. */
  bufferUpdated?(count: number): unknown;
}

export interface DatagramProtocol extends BaseProtocol<DatagramTransport> {
  datagramReceived?(data: Buffer, from: Address): unknown;
  /** A send or a receive failed, for instance with ECONNREFUSED. The transport stays open. */
  errorReceived?(error: Error): unknown;
}
