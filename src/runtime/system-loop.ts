import type { Coroutine } from "../core/coroutine.ts";
import { requireFunction, RuntimeError } from "../base/errors.ts";
import { type Callback, Handle } from "../core/handle.ts";
import { checkOptions } from "../base/options.ts";
import type { Steps } from "../core/strand.ts";
import type { Channel } from "../drivers/driver.ts";
import { READABLE, WRITABLE } from "../drivers/linux/poller.ts";
import { attach, type Connection } from "../net/connect.ts";
import { Descriptors, type Direction } from "../net/raw/descriptors.ts";
import { readChannel, type ReadablePipe, type WritablePipe, writeChannel } from "../transports/pipes.ts";
import type { Protocol, SubprocessProtocol } from "../transports/protocol.ts";
import { SignalHandlers, type SignalName } from "../processes/signals.ts";
import * as calls from "../net/raw/socket-calls.ts";
import { type GivenSocketAddress, Socket, type SocketAddress, type SocketFamily } from "../net/raw/socket.ts";
import { PIPE, SUBPROCESS_OPTIONS, type SubprocessOptions } from "../processes/spawn.ts";
import { startSubprocess, type SubprocessTransport } from "../processes/subprocess-transport.ts";
import { NetworkLoop } from "./network-loop.ts";

function pipedByDefault(options: SubprocessOptions | null | undefined): SubprocessOptions {
  const { stdin = PIPE, stdout = PIPE, stderr = PIPE } = options ?? {};
  return { ...options, stdin, stdout, stderr };
}

/** The loop's pipes, subprocesses, signals and descriptors. */
export abstract class SystemLoop extends NetworkLoop {
  #signals: SignalHandlers | undefined;

  /**
   * Feeds a protocol from a pipe, which the transport takes over.
   *
   * If cancelled: it never waits, so it cannot be.
   */
  connectReadPipe<P extends Protocol & object>(factory: () => P, pipe: ReadablePipe): Coroutine<Connection<P>> {
    return this.own(() => this.#connectPipe(factory, () => readChannel(this.scheduler, pipe)));
  }

  /**
   * Gives a transport that writes to a pipe, which it takes over. Standard output and error are never closed.
   *
   * If cancelled: it never waits, so it cannot be.
   */
  connectWritePipe<P extends Protocol & object>(factory: () => P, pipe: WritablePipe): Coroutine<Connection<P>> {
    return this.own(() => this.#connectPipe(factory, () => writeChannel(this.scheduler, pipe)));
  }

  /**
   * Runs a program, with no shell. Here its three streams are pipes by default.
   *
   * If cancelled: no child or pipe is left.
   */
  subprocessExec<P extends SubprocessProtocol & object>(
    factory: () => P,
    program: string,
    args?: readonly string[] | null,
    options?: SubprocessOptions | null,
  ): Coroutine<{ transport: SubprocessTransport; protocol: P }> {
    checkOptions("loop.subprocessExec", options, SUBPROCESS_OPTIONS);
    const command = { program, args: args ?? [], shell: false };
    return this.own(() => startSubprocess(this, factory, command, pipedByDefault(options)));
  }

  /**
   * Runs a command in the system's shell. Never put users' text in it.
   *
   * If cancelled: no child or pipe is left.
   */
  subprocessShell<P extends SubprocessProtocol & object>(
    factory: () => P,
    command: string,
    options?: SubprocessOptions | null,
  ): Coroutine<{ transport: SubprocessTransport; protocol: P }> {
    checkOptions("loop.subprocessShell", options, SUBPROCESS_OPTIONS);
    return this.own(() =>
      startSubprocess(this, factory, { program: command, args: [], shell: true }, pipedByDefault(options)),
    );
  }

  /** Calls `callback` for each such signal, in place of any earlier handler and of what `run()` would do. */
  addSignalHandler<Args extends unknown[]>(
    signal: SignalName | number,
    callback: (...args: Args) => unknown,
    ...args: Args
  ): void {
    this.requireOpen();
    (this.#signals ??= new SignalHandlers(this)).add(signal, new Handle(this, callback, args));
  }

  /** False if there was no handler. */
  removeSignalHandler(signal: SignalName | number): boolean {
    return (this.#signals ??= new SignalHandlers(this)).remove(signal);
  }

  /** Calls `callback` whenever `fd` can be read, in place of any earlier one. Needs Linux and koffi. */
  addReader<Args extends unknown[]>(fd: number | Socket, callback: (...args: Args) => unknown, ...args: Args): void {
    this.#watch(fd, READABLE, callback, args);
  }

  /** False if there was no callback. */
  removeReader(fd: number | Socket): boolean {
    return !this.closed && Descriptors.of(this).remove(this.#descriptor(fd), READABLE);
  }

  /** Calls `callback` whenever `fd` can be written, in place of any earlier one. Needs Linux and koffi. */
  addWriter<Args extends unknown[]>(fd: number | Socket, callback: (...args: Args) => unknown, ...args: Args): void {
    this.#watch(fd, WRITABLE, callback, args);
  }

  /** False if there was no callback. */
  removeWriter(fd: number | Socket): boolean {
    return !this.closed && Descriptors.of(this).remove(this.#descriptor(fd), WRITABLE);
  }

  /**
   * Receives up to `most` bytes; none at the end of a stream.
   *
   * If cancelled: consumes nothing.
   */
  sockRecv(socket: Socket, most: number): Coroutine<Buffer> {
    return this.own(() => calls.sockRecv(this, socket, most));
  }

  /**
   * Receives into `target`, and gives the number of bytes.
   *
   * If cancelled: consumes nothing.
   */
  sockRecvInto(socket: Socket, target: Uint8Array): Coroutine<number> {
    return this.own(() => calls.sockRecvInto(this, socket, target));
  }

  /**
   * Receives a datagram of up to `most` bytes, with its sender.
   *
   * If cancelled: consumes nothing.
   */
  sockRecvFrom<F extends SocketFamily>(
    socket: Socket<F>,
    most: number,
  ): Coroutine<{ data: Buffer; address: SocketAddress<F> }> {
    return this.own(() => calls.sockRecvFrom(this, socket, most) as Steps<never>);
  }

  /**
   * Sends all of `data`, which must not change meanwhile.
   *
   * If cancelled: part of it may have been sent.
   */
  sockSendAll(socket: Socket, data: Uint8Array | string): Coroutine<void> {
    return this.own(() => calls.sockSendAll(this, socket, data));
  }

  /**
   * Sends a datagram, and gives its size.
   *
   * If cancelled: nothing was sent.
   */
  sockSendTo<F extends SocketFamily>(
    socket: Socket<F>,
    data: Uint8Array | string,
    address: GivenSocketAddress<F>,
  ): Coroutine<number> {
    return this.own(() => calls.sockSendTo(this, socket, data, address));
  }

  /**
   * Connects, resolving a name first.
   *
   * If cancelled: the attempt may go on, so close the socket.
   */
  sockConnect<F extends SocketFamily>(socket: Socket<F>, address: GivenSocketAddress<F>): Coroutine<void> {
    return this.own(() => calls.sockConnect(this, socket, address));
  }

  /**
   * Accepts a connection on a listening socket.
   *
   * If cancelled: no connection is taken.
   */
  sockAccept<F extends SocketFamily>(listener: Socket<F>): Coroutine<{ socket: Socket<F>; address: SocketAddress<F> }> {
    return this.own(() => calls.sockAccept(this, listener) as Steps<never>);
  }

  *#connectPipe<P extends Protocol>(factory: () => P, open: () => Channel): Steps<Connection<P>> {
    requireFunction(factory, "a protocol factory");
    return attach(this, open(), factory);
  }

  #descriptor(source: number | Socket): number {
    if (source instanceof Socket) return source.fileno();
    Descriptors.of(this).refuseIfOwned(source);
    return source;
  }

  #watch(source: number | Socket, direction: Direction, callback: Callback, args: unknown[]): void {
    const descriptors = Descriptors.of(this);
    const fd = this.#descriptor(source);
    if (typeof descriptors.reaction(fd, direction) === "function") {
      throw new RuntimeError(`a sock* call is already waiting on descriptor ${fd}`);
    }
    descriptors.add(fd, direction, new Handle(this, callback, args));
    if (source instanceof Socket) source.watchers.add(descriptors);
  }
}
