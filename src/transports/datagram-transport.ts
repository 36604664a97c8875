import { show } from "../base/errors.ts";
import { formatEndpoint } from "../drivers/address.ts";
import { toBytes } from "../drivers/bytes.ts";
import type { Address, DatagramChannel } from "../drivers/driver.ts";
import type { BaseProtocol } from "./base-transport.ts";
import { requireData, WritingTransport } from "./writing-transport.ts";
import type { LoopCore } from "../core/loop/loop-core.ts";
import { type GivenAddress, requireAddress } from "./addresses.ts";

/** Datagrams that arrive while the loop is stopped are kept up to this many, as a socket's own buffer would. */
const MOST_HELD = 256;

/** The callbacks of a UDP socket, each optional. */
export interface DatagramProtocol extends BaseProtocol<DatagramTransport> {
  /** One whole datagram has come, which may be empty. */
  datagramReceived?(data: Buffer, from: Address): unknown;
  /** A send or a receive failed, for instance with ECONNREFUSED. The transport stays open. */
  errorReceived?(error: Error): unknown;
}

/** A UDP socket, from `loop.createDatagramEndpoint`. */
export class DatagramTransport extends WritingTransport<DatagramProtocol> {
  readonly #channel: DatagramChannel;
  #held = 0;

  /** @internal */
  constructor(loop: LoopCore, channel: DatagramChannel, protocol: DatagramProtocol) {
    super(loop, protocol);
    this.#channel = channel;
    channel.open(this);
  }

  /** Sends one datagram, which may be empty. A connected transport needs no address. Failures go to `errorReceived`. */
  sendTo(data: Uint8Array | string, address?: GivenAddress | null): void {
    requireData(data);
    const peer = this.info("peername") as Address | undefined;
    const to = address == null ? undefined : requireAddress(address, "the address of sendTo()", 1);
    if (peer === undefined) {
      if (to === undefined) throw new TypeError("sendTo() needs an address, since there is no remoteAddress");
    } else if (to !== undefined && (to.host !== peer.host || to.port !== peer.port)) {
      throw new RangeError(
        `this transport is connected to ${formatEndpoint(peer)}, so it cannot send to ${show(address)}`,
      );
    }
    if (this.closing) return;
    this.#channel.send(toBytes(data), peer === undefined ? to : undefined);
    this.pauseIfFull();
  }

  /** Sends what is queued, then closes. */
  close(): void {
    this.closing = true;
    this.sent();
  }

  getWriteBufferSize(): number {
    return this.lost ? 0 : this.#channel.unsent;
  }

  /** Names its local address, for logs. */
  override toString(): string {
    return `DatagramTransport (${formatEndpoint(this.info("sockname") as Address)})`;
  }

  /** @internal */
  info(name: string): unknown {
    return this.#channel.info(name);
  }

  /** @internal */
  release(): void {
    this.#channel.destroy();
  }

  /** @internal */
  received(data: Buffer, from: Address): void {
    this.#tell("datagramReceived", data, from);
  }

  /** @internal */
  failed(error: Error): void {
    this.#tell("errorReceived", error, undefined);
  }

  /** @internal */
  sent(): void {
    this.resumeIfDrained();
    if (this.closing && !this.#channel.sending) this.lose(undefined);
  }

  /** @internal One bad datagram must not end the service for every other sender. */
  override protocolFailed(name: string, exception: unknown): void {
    this.report(name, exception);
  }

  #tell(name: "datagramReceived" | "errorReceived", first: unknown, second: unknown): void {
    if (this.closing) return;
    if (this.#held === 0 && this.loop.facade.isRunning()) return void this.notify(name, first, second);
    if (this.#held === MOST_HELD) return;
    this.#held++;
    this.loop.scheduler.enqueue({
      run: () => {
        this.#held--;
        if (!this.closing) this.notify(name, first, second);
      },
    });
  }
}
