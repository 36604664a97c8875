import type { Address } from "../drivers/driver.ts";
import type { DatagramTransport } from "./datagram-transport.ts";
import type { Transport } from "./transport.ts";

/** The callbacks that every transport makes. A protocol is any object, and each callback is optional. */
export interface BaseProtocol<T> {
  /** The transport is ready for use. This call comes first, exactly once. */
  connectionMade?(transport: T): unknown;
  /** The transport has ended: last, exactly once. `error` is undefined after an orderly close or an abort. */
  connectionLost?(error: Error | undefined): unknown;
  /** The write buffer has gone above its high-water mark. */
  pauseWriting?(): unknown;
  /** The write buffer is back at its low-water mark. */
  resumeWriting?(): unknown;
}

/** The callbacks of a connection or a pipe, each optional. If one throws, that is reported and the connection ends. */
export interface Protocol extends BaseProtocol<Transport> {
  /** Bytes have come. The data is never empty, and is the protocol's to keep. */
  dataReceived?(data: Buffer): unknown;
  /** The peer has finished sending. Unless this returns true, the transport then closes. */
  eofReceived?(): boolean | undefined | void;
  /** In place of `dataReceived`: gives the buffer to receive into. */
  getBuffer?(sizeHint: number): Uint8Array;
  /** `count` bytes have been put at the start of that buffer. */
  bufferUpdated?(count: number): unknown;
}

/** The callbacks of a UDP socket, each optional. */
export interface DatagramProtocol extends BaseProtocol<DatagramTransport> {
  /** One whole datagram has come, which may be empty. */
  datagramReceived?(data: Buffer, from: Address): unknown;
  /** A send or a receive failed, for instance with ECONNREFUSED. The transport stays open. */
  errorReceived?(error: Error): unknown;
}
