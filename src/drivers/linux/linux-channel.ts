/** A connected socket. Its unsent bytes are in the outbox or, once the kernel has refused some, in its backlog; never both. */
import type { Duplex } from "node:stream";
import { ByteQueue, copyOf, toBytes } from "../bytes.ts";
import {
  type Channel,
  type ChannelOwner,
  type Endpoint,
  KEEP_ALIVE_PROBES,
  type LastInput,
  MOST_LAST_INPUT,
} from "../driver.ts";
import { socketFromDescriptor } from "../node/socket-channel.ts";
import { systemError } from "../system-error.ts";
import type { Inbox, Recipient } from "./inbox.ts";
import { disown } from "../system/descriptor-tracker.ts";
import { LARGEST_STAGED_WRITE, type Outbox, type Sender } from "./outbox.ts";
import { type Pollable, type Poller, READABLE, WRITABLE } from "./poller.ts";
import { nameOf, setOption } from "../system/sockets.ts";
import { EAGAIN, EINTR, MESSAGE_FLAGS, type Syscalls } from "../system/syscalls.ts";

const SHUT_WR = 1;
const EFAULT = 14;
const EPIPE = 32;

let scratch: Buffer | undefined;

/** What all the sockets of a loop share, which keeps each of them small. */
export interface LoopIo {
  readonly syscalls: Syscalls;
  readonly poller: Poller;
  readonly inbox: Inbox;
  readonly outbox: Outbox;
}

function isFailure(result: number): boolean {
  return result < 0 && result !== -EAGAIN && result !== -EINTR;
}

export class LinuxChannel implements Channel, Pollable, Recipient, Sender {
  /** -1 once it is closed or given up, so that nothing can reach the next socket with its number. */
  fd: number;
  interest = 0;
  wantsInput = false;
  staged = 0;
  stagedFrom = 0;
  stagedTo = 0;
  earlierPieces: number[] | undefined = undefined;
  readonly #io: LoopIo;
  readonly #peername: Endpoint | undefined;
  #sockname: Endpoint | undefined = undefined;
  #owner: ChannelOwner | undefined = undefined;
  #backlog: ByteQueue | undefined = undefined;

  constructor(io: LoopIo, fd: number, peername: Endpoint | undefined) {
    this.#io = io;
    this.fd = fd;
    this.#peername = peername;
  }

  get readable(): boolean {
    return true;
  }

  get writable(): boolean {
    return true;
  }

  get canEndOutput(): boolean {
    return true;
  }

  get unsent(): number {
    return this.#backlog === undefined ? this.staged : this.#backlog.size;
  }

  open(owner: ChannelOwner): void {
    this.#owner = owner;
  }

  setReading(reading: boolean): void {
    this.wantsInput = reading && this.fd >= 0;
    this.#updateInterest();
  }

  write(data: Uint8Array | string): void {
    const { outbox } = this.#io;
    const small = data.length <= LARGEST_STAGED_WRITE;
    if (small ? !outbox.hasRoom : this.staged > 0) outbox.flush();
    if (this.fd < 0) return;
    if (this.#backlog !== undefined) return this.#backlog.append(toBytes(data));
    if (small) return outbox.stage(this, data);
    const bytes = toBytes(data);
    const result = this.#send(bytes);
    this.flushed(result, result === bytes.length ? undefined : bytes.subarray(Math.max(result, 0)));
  }

  lend(bytes: Uint8Array): void {
    if (this.staged > 0) this.#io.outbox.flushAheadOf(this);
    if (this.fd < 0) return;
    const result = this.#backlog === undefined ? this.#send(bytes) : 0;
    if (isFailure(result)) return this.#writeFailed(-result);
    if (result < bytes.length) {
      (this.#backlog ??= new ByteQueue()).appendShared(bytes.subarray(Math.max(result, 0)));
      this.#updateInterest();
    }
    this.#owner?.sent();
  }

  flush(): void {
    if (this.staged > 0) this.#io.outbox.flush();
  }

  flushed(result: number, leftover: Uint8Array | undefined): void {
    if (isFailure(result)) return this.#writeFailed(-result);
    if (leftover !== undefined) {
      (this.#backlog = new ByteQueue()).append(leftover);
      this.#updateInterest();
    }
    this.#owner?.sent();
  }

  ready(events: number): void {
    // As in libuv, a read comes first, and so is the one that reports a reset.
    if (events & READABLE) this.#io.inbox.add(this);
    else this.#sendBacklog(this.#backlog!);
  }

  deliver(outcome: Uint8Array | number): void {
    const backlog = this.#backlog;
    if (typeof outcome !== "number") this.#received(outcome);
    else if (outcome === 0) this.#owner?.inputEnded();
    else if (isFailure(outcome)) this.#finish(systemError(-outcome, "read"));
    if (backlog !== undefined && backlog === this.#backlog) this.#sendBacklog(backlog);
  }

  endOutput(): void {
    // It fails only on a connection that is already broken, which the next read reports with the real reason.
    this.#io.syscalls.shutdown(this.fd, SHUT_WR);
  }

  close(): void {
    this.#finish(undefined);
  }

  destroy(): void {
    if (this.fd >= 0) this.#io.syscalls.close(this.detachDescriptor());
  }

  detach(): Duplex {
    return socketFromDescriptor(this.detachDescriptor());
  }

  detachDescriptor(): number {
    const { fd } = this;
    this.info("sockname");
    this.#io.poller.watch(this, 0);
    this.fd = -1;
    this.staged = 0;
    this.wantsInput = false;
    this.#owner = this.#backlog = undefined;
    return disown(fd);
  }

  detachWithUnsent(): { fd: number; unsent: Buffer } | undefined {
    this.flush();
    if (this.fd < 0) return undefined;
    const owner = this.#owner;
    const pieces: Buffer[] = [];
    while (this.#backlog?.size) pieces.push(this.#backlog.take());
    const fd = this.detachDescriptor();
    this.#owner = owner;
    return { fd, unsent: Buffer.concat(pieces) };
  }

  info(name: string): unknown {
    if (name === "peername") return this.#peername;
    if (name === "sockname") return (this.#sockname ??= nameOf(this.#io.syscalls, this.fd, "getsockname"));
    return name === "fd" && this.fd >= 0 ? this.fd : undefined;
  }

  setNoDelay(on: boolean): void {
    setOption(this.#io.syscalls, this.fd, "noDelay", Number(on));
  }

  setKeepAlive(idleSeconds: number | undefined): void {
    const { syscalls } = this.#io;
    setOption(syscalls, this.fd, "keepAlive", Number(idleSeconds !== undefined));
    if (idleSeconds === undefined) return;
    if (idleSeconds > 0) setOption(syscalls, this.fd, "keepAliveIdle", idleSeconds);
    setOption(syscalls, this.fd, "keepAliveInterval", 1);
    setOption(syscalls, this.fd, "keepAliveCount", KEEP_ALIVE_PROBES);
  }

  #received(bytes: Uint8Array): void {
    const owner = this.#owner;
    if (owner?.receivedInPlace !== undefined) owner.receivedInPlace(bytes);
    else owner?.received(owner.copyInput?.(bytes) ?? copyOf(bytes));
  }

  #send(bytes: Uint8Array): number {
    const { syscalls } = this.#io;
    return syscalls.orError(syscalls.sendto(this.fd, bytes, bytes.length, MESSAGE_FLAGS, null, 0));
  }

  #sendBacklog(backlog: ByteQueue): void {
    while (backlog.size > 0) {
      const chunk = backlog.peek();
      // A lent buffer that has been transferred is empty.
      const result = chunk.length === 0 ? -EFAULT : this.#send(chunk);
      if (isFailure(result)) return this.#writeFailed(-result);
      if (result > 0) backlog.consume(result);
      if (result < chunk.length) break;
    }
    if (backlog.size === 0) this.#backlog = undefined;
    this.#updateInterest();
    this.#owner?.sent();
  }

  #updateInterest(): void {
    try {
      this.#io.poller.watch(this, (this.wantsInput ? READABLE : 0) | (this.#backlog ? WRITABLE : 0));
    } catch (error) {
      this.#finish(error as Error);
    }
  }

  /** The kernel still has what the peer sent, which often says why it hung up. */
  #writeFailed(errno: number): void {
    const { syscalls } = this.#io;
    const room = (scratch ??= Buffer.allocUnsafeSlow(64 * 1024));
    const chunks: Buffer[] = [];
    let result = 0;
    for (let size = 0; size < MOST_LAST_INPUT; size += result) {
      result = syscalls.recvfrom(this.fd, room, room.length, MESSAGE_FLAGS, null, null);
      if (result <= 0) break;
      chunks.push(copyOf(room.subarray(0, result)));
    }
    // Once a write has been told of a reset, reads give 0 too. EPIPE is a reset that came after the peer's end.
    this.#finish(systemError(errno, "write"), { chunks, complete: result === 0 && errno === EPIPE });
  }

  #finish(error: Error | undefined, last?: LastInput): void {
    const owner = this.#owner;
    this.destroy();
    owner?.closed(error, last);
  }
}
