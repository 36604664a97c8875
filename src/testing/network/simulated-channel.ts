import type { Duplex } from "node:stream";
import { Deque } from "../../base/deque.ts";
import type { TimerHandle } from "../../core/handle.ts";
import { ByteQueue, toBytes } from "../../drivers/bytes.ts";
import { type Channel, type ChannelOwner, type Endpoint, KEEP_ALIVE_PROBES } from "../../drivers/driver.ts";
import { systemError } from "../../drivers/system-error.ts";
import { channelStream } from "./channel-stream.ts";
import { type Fabric, type Machine, placeOn, type Severable } from "./fabric.ts";

/** The most bytes that may be on their way or unread at the peer: the two kernels' buffers. */
const WINDOW = 256 * 1024;

type Packet = Buffer | "end" | "reset";

/** One end of a simulated stream connection. As in TCP, packets arrive in order, and a partition only delays them. */
export class SimulatedChannel implements Channel, Severable {
  readonly readable = true;
  readonly writable = true;
  readonly canEndOutput = true;
  readonly #fabric: Fabric;
  readonly #machine: Machine;
  readonly #name: Endpoint;
  #peer!: SimulatedChannel;
  #owner: ChannelOwner | undefined;
  #outgoing = new ByteQueue();
  readonly #inFlight = new Deque<{ packet: Packet; due: number }>();
  #windowUsed = 0;
  #arrived: Buffer[] = [];
  #ending: "end" | "reset" | undefined;
  #isClient = false;
  #ignoresLengths = false;
  /** What is left of a read that was cut. */
  #restOfRead = false;
  /** A partition is holding its packets. */
  #stalled = false;
  #peerEnded = false;
  #endDelivered = false;
  #reading = false;
  #closed = false;
  #flushQueued = false;
  #deliveryQueued = false;
  #keepAliveIdle: number | undefined;
  #lastReceivedAt: number;
  #givingUp: TimerHandle | undefined;

  static pair(
    fabric: Fabric,
    ...ends: [[Machine, Endpoint], [Machine, Endpoint]]
  ): [SimulatedChannel, SimulatedChannel] {
    const [a, b] = [new SimulatedChannel(fabric, ...ends[0]), new SimulatedChannel(fabric, ...ends[1])];
    a.#peer = b;
    b.#peer = a;
    a.#isClient = true;
    return [a, b];
  }

  private constructor(fabric: Fabric, machine: Machine, name: Endpoint) {
    this.#fabric = fabric;
    this.#machine = machine;
    this.#name = name;
    this.#lastReceivedAt = fabric.loop.facade.time();
    machine.socketOpened(this);
  }

  get peerMachine(): Machine {
    return this.#peer.#machine;
  }

  get unsent(): number {
    return this.#outgoing.size;
  }

  /**
   * From now on, how many packets and reads there are at both ends does not depend on how long a write is. A real
   * server's replies have times and process ids in them, whose lengths must not change the draws of the seed.
   */
  ignoreLengths(): void {
    this.#ignoresLengths = this.#peer.#ignoresLengths = true;
  }

  open(owner: ChannelOwner): void {
    this.#owner = owner;
    if (this.#closed) owner.closed(systemError("ECONNRESET", "read"));
  }

  setReading(reading: boolean): void {
    this.#reading = reading;
    this.#deliverSoon();
  }

  write(data: Uint8Array | string): void {
    if (this.#closed) return;
    this.#outgoing.append(toBytes(data));
    this.#flushSoon();
  }

  flush(): void {
    if (this.#closed || this.#outgoing.size === 0) return;
    if (this.#ending === "reset") return this.#fail(systemError(this.#peerEnded ? "EPIPE" : "ECONNRESET", "write"));
    const packets: Buffer[] = [];
    while (this.#outgoing.size > 0 && this.#windowUsed < WINDOW) {
      const packet = this.#outgoing.peek().subarray(0, WINDOW - this.#windowUsed);
      this.#outgoing.consume(packet.length);
      this.#windowUsed += packet.length;
      packets.push(packet);
    }
    for (const packet of this.#ignoresLengths && packets.length > 1 ? [Buffer.concat(packets)] : packets)
      this.#transmit(packet);
    this.#owner?.sent();
  }

  endOutput(): void {
    this.#transmit("end");
  }

  close(): void {
    this.#fail(undefined);
  }

  destroy(): void {
    this.#shut(this.#arrived.length > 0 ? "reset" : "end");
  }

  sever(): void {
    this.#fail(systemError("ECONNRESET", "read"), "reset");
  }

  /** Probes are not played one by one, or an idle connection would keep the clock running for ever. */
  reviewReach(): void {
    const { loop } = this.#fabric;
    const idle = this.#keepAliveIdle;
    if (idle === undefined || this.#closed || this.#fabric.connected(this.#machine, this.peerMachine)) {
      this.#givingUp?.cancel();
      this.#givingUp = undefined;
      return;
    }
    const firstLostProbe = loop.facade.time() + idle - ((loop.facade.time() - this.#lastReceivedAt) % idle);
    this.#givingUp ??= loop.facade.callAt(firstLostProbe + KEEP_ALIVE_PROBES, () => {
      // As in TCP, a connection that has something to send is not idle.
      if (this.#inFlight.size === 0) this.#fail(systemError("ETIMEDOUT", "read"), "reset");
    });
  }

  detach(): Duplex {
    return channelStream(this.#fabric.loop, this);
  }

  info(name: string): unknown {
    return name === "sockname" ? this.#name : name === "peername" ? this.#peer.#name : undefined;
  }

  setNoDelay(): void {}

  setKeepAlive(idleSeconds: number | undefined): void {
    this.#givingUp?.cancel();
    this.#givingUp = undefined;
    this.#keepAliveIdle = typeof this.#name === "string" ? undefined : idleSeconds;
    this.reviewReach();
  }

  #shut(lastPacket: Packet): void {
    if (this.#closed) return;
    if (!this.#peer.#closed && this.#machine.up)
      this.#log(`${lastPacket === "reset" ? "reset" : "closed"} its connection`);
    this.#closed = true;
    this.#givingUp?.cancel();
    this.#owner = undefined;
    this.#outgoing = new ByteQueue();
    this.#arrived = [];
    this.#machine.socketClosed(this);
    this.#transmit(lastPacket);
  }

  #log(event: string): void {
    const peer = this.#isClient ? `to ${placeOn(this.peerMachine, this.#peer.#name)}` : `from ${this.peerMachine.name}`;
    this.#fabric.eventLog.add(`${this.#machine.name} ${event} ${peer}`);
  }

  #fail(error: Error | undefined, lastPacket?: Packet): void {
    const owner = this.#owner;
    const last = { chunks: this.#arrived, complete: this.#peerEnded };
    if (lastPacket === undefined) this.destroy();
    else this.#shut(lastPacket);
    owner?.closed(error, error && last);
  }

  #flushSoon(): void {
    if (this.#flushQueued) return;
    this.#flushQueued = true;
    this.#fabric.loop.facade.callSoon(() => {
      this.#flushQueued = false;
      this.flush();
    });
  }

  #transmit(packet: Packet): void {
    const { loop } = this.#fabric;
    if (this.#closed && this.#peer.#closed) return;
    const due = loop.facade.time() + this.#fabric.latency();
    this.#inFlight.push({ packet, due });
    loop.facade.callAt(due, this.#land);
  }

  /** A packet that is due waits for a slower one ahead of it, so the two are read together. */
  readonly #land = (): void => {
    const fabric = this.#fabric;
    const cutOff = !fabric.connected(this.#machine, this.peerMachine);
    if (cutOff && !this.#stalled && this.#inFlight.peek()?.packet instanceof Uint8Array) {
      fabric.eventLog.add(`a partition holds what ${this.#machine.name} sent to ${this.peerMachine.name}`);
    }
    this.#stalled = cutOff;
    if (cutOff) return fabric.retryAfterHealing(this.#land);
    while ((this.#inFlight.peek()?.due ?? Infinity) <= fabric.loop.facade.time())
      this.#peer.#receive(this.#inFlight.shift().packet);
  };

  #receive(packet: Packet): void {
    if (this.#closed) return typeof packet === "string" ? undefined : this.#transmit("reset");
    this.#lastReceivedAt = this.#fabric.loop.facade.time();
    this.#peerEnded ||= packet === "end";
    if (typeof packet !== "string") this.#arrived.push(packet);
    else if (this.#ending !== "reset") this.#ending = packet;
    this.#deliverSoon();
    if (packet === "reset") this.#flushSoon();
  }

  #deliverSoon(): void {
    if (this.#deliveryQueued || !this.#reading || this.#closed) return;
    if (this.#arrived.length === 0 && (this.#ending === undefined || this.#endDelivered)) return;
    this.#deliveryQueued = true;
    this.#fabric.loop.facade.callSoon(() => {
      this.#deliveryQueued = false;
      if (this.#reading && !this.#closed) this.#deliver();
      this.#deliverSoon();
    });
  }

  #deliver(): void {
    if (this.#arrived.length === 0) {
      if (this.#ending === "reset") return this.#fail(systemError("ECONNRESET", "read"));
      this.#endDelivered = true;
      return this.#owner?.inputEnded();
    }
    const all = this.#arrived.length === 1 ? this.#arrived[0]! : Buffer.concat(this.#arrived);
    const size = this.#sizeOfRead(all.length);
    this.#restOfRead = size < all.length;
    this.#arrived = size < all.length ? [all.subarray(size)] : [];
    this.#peer.#windowUsed -= size;
    if (this.#peer.unsent > 0) this.#peer.#flushSoon();
    this.#owner?.received(all.subarray(0, size));
  }

  #sizeOfRead(available: number): number {
    const { splitReads, random } = this.#fabric;
    if (!splitReads || (this.#ignoresLengths && this.#restOfRead) || random() >= 0.5) return available;
    return 1 + Math.floor(random() * (this.#ignoresLengths ? available - 1 : available));
  }
}
