/** The public loop, a facade: it has the signatures and their documentation, and hands the work to the layers below. */
import type { FileHandle } from "node:fs/promises";
import type { Socket as NodeSocket } from "node:net";
import { type Duration, toSeconds } from "../base/duration.ts";
import { requireFunction, RuntimeError } from "../base/errors.ts";
import { checkOptions } from "../base/options.ts";
import { isSwitchedOn } from "../base/switches.ts";
import { threadContext, whenVariablesAreUsed } from "../core/context.ts";
import { alwaysStarted, type Coroutine, fromSteps } from "../core/coroutine.ts";
import { outsideScopes, provideAmbientScope } from "../core/current.ts";
import { Future } from "../core/future.ts";
import { Handle, type TimerHandle } from "../core/handle.ts";
import { LoopCore } from "../core/loop/loop-core.ts";
import { CORE, coreOf } from "../core/loop/loop-facade.ts";
import type { ExceptionHandler } from "../core/loop/reporter.ts";
import { type ExceptionContext, formatContext } from "../core/reports/exception-context.ts";
import { separateRequests } from "../http/own-listen.ts";
import { Scope } from "../core/scope.ts";
import { currentStrand, type Steps } from "../core/strand.ts";
import { currentTask, type Task, type TaskFactory, type TaskOptions } from "../core/task.ts";
import type { ResultOf, Work } from "../core/work.ts";
import type { DriverName, Family } from "../drivers/driver.ts";
import { READABLE, WRITABLE } from "../drivers/linux/poller.ts";
import { type ClientOptions, LocalClients } from "../net/clients.ts";
import {
  connectAcceptedSocket,
  type Connection,
  CONNECTION_OPTIONS,
  type ConnectionOptions,
  connectPipe,
  createConnection,
  createUnixConnection,
  UNIX_CONNECTION_OPTIONS,
  type UnixConnectionOptions,
} from "../net/connect.ts";
import { createDatagramEndpoint, type DatagramEndpointOptions } from "../net/datagram-endpoint.ts";
import {
  listenOnTcp,
  listenOnUnix,
  requireOptions,
  SERVER_OPTIONS,
  type ServerOptions,
  UNIX_SERVER_OPTIONS,
  type UnixServerOptions,
} from "../net/listen.ts";
import { type AddressInfo, getAddrInfo, getNameInfo, Network } from "../net/network.ts";
import { addCallback, removeCallback } from "../net/raw/descriptor-callbacks.ts";
import * as calls from "../net/raw/socket-calls.ts";
import type { GivenSocketAddress, Socket, SocketAddress, SocketFamily } from "../net/raw/socket.ts";
import type { Server } from "../net/server.ts";
import { checkOptionsWithTls, type ServerTlsOptions, type StartTlsOptions, upgrade } from "../net/tls.ts";
import { SignalHandlers, type SignalName } from "../processes/signals.ts";
import { pipedByDefault, SUBPROCESS_OPTIONS, type SubprocessOptions } from "../processes/spawn.ts";
import {
  startSubprocess,
  type SubprocessProtocol,
  type SubprocessTransport,
} from "../processes/subprocess-transport.ts";
import { type Clock, RealClock } from "../scheduler/clock.ts";
import { ensureFuture, type Waitable } from "../tasks/ensure-future.ts";
import type { Executor } from "../threads/executor.ts";
import { type LoopHandle, Offer } from "../threads/handles/loop-handle.ts";
import type { AnyFunction, ThreadFunction } from "../threads/job.ts";
import { LoopExecutors } from "../threads/loop-executors.ts";
import type { GivenAddress, Port } from "../transports/addresses.ts";
import type { DatagramProtocol, DatagramTransport } from "../transports/datagram-transport.ts";
import { readChannel, type ReadablePipe, type WritablePipe, writeChannel } from "../transports/pipes.ts";
import { sendFile, type SendFileOptions } from "../transports/send-file.ts";
import type { Protocol, Transport } from "../transports/transport.ts";
import { createDriver, type DriverChoice, forcedDriver } from "./choose-driver.ts";
import { refuseInsideTask, runUntilDone } from "./run-until-done.ts";
import { finaliseAsyncGenerators } from "./shutdown.ts";

// In the block below, `EventLoop` would mean that module's own alias.
type ThisEventLoop = EventLoop;

declare module "../core/loop/loop-facade.ts" {
  interface DeclaredAbove {
    loop: ThisEventLoop;
  }
}

export interface LoopOptions {
  /** Forces a driver. By default `ASYNCIO_DRIVER` does, or else the best one that works here is used. */
  driver?: DriverChoice | null;
  /** @internal */
  clock?: Clock;
}

/** An event loop, embedded in Node's own. Most programs need only `run()`. */
export class EventLoop {
  /** In debug mode, a callback or task step that takes this many seconds is reported. */
  slowCallbackDuration = 0.1;

  readonly #core: LoopCore;
  readonly #network: Network;
  readonly #executors: LoopExecutors;
  #signals: SignalHandlers | undefined;

  constructor(options?: LoopOptions | null) {
    const choice = forcedDriver(options?.driver ?? undefined);
    const core = (this.#core = new LoopCore(this, options?.clock ?? new RealClock(outsideScopes)));
    this.#network = new Network(core, this, () => createDriver(core, choice));
    this.#executors = new LoopExecutors(core, this);
    if (isSwitchedOn("ASYNCIO_DEBUG")) this.setDebug(true);
    try {
      // A driver that was asked for by name and cannot work is an error now, not at first use.
      if (options?.driver != null) void this.#network.driver;
    } catch (error) {
      this.close();
      throw error;
    }
    if (options?.clock === undefined) checkOptions("newEventLoop", options, { driver: true });
  }

  /** @internal */
  get [CORE](): LoopCore {
    return this.#core;
  }

  /**
   * Seconds that turns may follow each other before Node polls for I/O again. With 0 it polls after every turn. Node also
   * polls inside a turn of many jobs that has run 10 ms over.
   */
  get pollBudget(): number {
    return this.#core.scheduler.budget;
  }

  set pollBudget(budget: Duration) {
    this.#core.scheduler.setBudget(toSeconds(budget));
  }

  /** Seconds on a monotonic clock. */
  time(): number {
    return this.#core.scheduler.clock.now();
  }

  /** Whether it has been started, and has not stopped since. */
  isRunning(): boolean {
    return this.#core.scheduler.running;
  }

  /** Whether it has been closed. A closed loop cannot run again. */
  isClosed(): boolean {
    return this.#core.closed;
  }

  /** Runs the loop, and keeps the process alive, until `stop()`. */
  runForever(): Promise<void> {
    return this.#core.runUntilStopped();
  }

  /** Runs the loop until `waitable` is done, and gives its result. */
  async runUntilComplete<W extends Waitable>(waitable: W): Promise<ResultOf<W>> {
    this.#core.requireStartable();
    if (currentTask()?.loop !== this.#core) refuseInsideTask("runUntilComplete()");
    const future = ensureFuture(waitable, { loop: this });
    if (await runUntilDone(this, future)) return future.result();
    throw new RuntimeError("the event loop was stopped before its work was done");
  }

  /** Stops the loop at the end of this turn. Callbacks not yet run wait for the next start. */
  stop(): void {
    this.#core.requestStop();
  }

  /**
   * Finalises the async generators that the library was given and has not finished, so that their `finally` blocks
   * run. JavaScript gives no way to find the others.
   *
   * If cancelled: their cleanup is cancelled.
   */
  shutdownAsyncGens(): Coroutine<void> {
    return alwaysStarted(finaliseAsyncGenerators(this.#core));
  }

  /** Drops callbacks not yet run, destroys open resources and reports errors never retrieved. */
  close(): void {
    this.#core.close();
  }

  /** Calls `callback` in the next turn. Callbacks run in the order in which they were scheduled. */
  callSoon<Args extends unknown[]>(callback: (...args: Args) => unknown, ...args: Args): Handle {
    return this.#core.queueCallback(callback, args);
  }

  /** Calls `callback` after `delay`, never sooner. */
  callLater<Args extends unknown[]>(delay: Duration, callback: (...args: Args) => unknown, ...args: Args): TimerHandle {
    return this.callAt(this.time() + toSeconds(delay), callback, ...args);
  }

  /** Calls `callback` once `time()` has reached `when`. */
  callAt<Args extends unknown[]>(when: number, callback: (...args: Args) => unknown, ...args: Args): TimerHandle {
    return this.#core.setTimer(when, callback, args);
  }

  /** A new `Future` that belongs to this loop. */
  createFuture<T = unknown>(): Future<T> {
    return new Future({ loop: this });
  }

  /** Runs `work` as a new task, from the next turn. */
  createTask<T>(work: Work<T>, options?: TaskOptions | null): Task<T> {
    return this.#core.makeTask(work, options);
  }

  /** Has `factory` make this loop's tasks, as `eagerTaskFactory` does. `undefined` restores the default. */
  setTaskFactory(factory: TaskFactory | null | undefined): void {
    this.#core.useTaskFactory(factory ?? undefined);
  }

  /** What `setTaskFactory` was given, if anything. */
  getTaskFactory(): TaskFactory | undefined {
    return this.#core.taskFactory;
  }

  /** Every report that the library makes goes to this handler. `undefined` restores the default. */
  setExceptionHandler(handler: ExceptionHandler | null | undefined): void {
    this.#core.reporter.setHandler(handler ?? undefined);
  }

  /** What `setExceptionHandler` was given, if anything. */
  getExceptionHandler(): ExceptionHandler | undefined {
    return this.#core.reporter.handler;
  }

  /** Writes the report to standard error. */
  defaultExceptionHandler(context: ExceptionContext): void {
    console.error("%s", formatContext(context));
  }

  /** Reports to the handler. Never throws: if the handler does, the default one reports both. */
  callExceptionHandler(context: ExceptionContext): void {
    this.#core.reporter.report(context);
  }

  /** Turns debug mode on or off. It reports slow callbacks, and records where tasks were made and where they wait. */
  setDebug(enabled: boolean): void {
    if (enabled) this.#core.startDebugging();
    else this.#core.stopDebugging();
  }

  /** Whether debug mode is on. */
  getDebug(): boolean {
    return this.#core.debugger !== undefined;
  }

  /** Which driver moves this loop's bytes. */
  get driverName(): DriverName {
    return this.#network.driver.name;
  }

  /**
   * Listens on TCP, and calls `factory` for the protocol of each connection.
   *
   * If cancelled: nothing is left listening.
   */
  createServer(factory: () => Protocol, options: ServerOptions): Coroutine<Server> {
    return this.#own(() => {
      checkOptionsWithTls("createServer", options, SERVER_OPTIONS);
      return listenOnTcp(this.#network, this.#clients(factory, options), options);
    });
  }

  /**
   * As `createServer`, on a Unix socket.
   *
   * If cancelled: nothing is left listening.
   */
  createUnixServer(factory: () => Protocol, options: UnixServerOptions): Coroutine<Server> {
    return this.#own(() => {
      checkOptionsWithTls("createUnixServer", options, UNIX_SERVER_OPTIONS);
      return listenOnUnix(this.#network, this.#clients(factory, options), options);
    });
  }

  /**
   * Connects over TCP, and calls `factory` for the protocol.
   *
   * If cancelled: every socket that it opened is closed.
   */
  createConnection<P extends Protocol & object>(
    factory: () => P,
    options: ConnectionOptions,
  ): Coroutine<Connection<P>> {
    return this.#own(() => {
      checkOptionsWithTls("createConnection", options, CONNECTION_OPTIONS);
      return createConnection(this.#network, factory, options);
    });
  }

  /**
   * As `createConnection`, to a Unix socket.
   *
   * If cancelled: the socket is closed.
   */
  createUnixConnection<P extends Protocol & object>(
    factory: () => P,
    options: UnixConnectionOptions,
  ): Coroutine<Connection<P>> {
    return this.#own(() => {
      checkOptionsWithTls("createUnixConnection", options, UNIX_CONNECTION_OPTIONS);
      return createUnixConnection(this.#network, factory, options);
    });
  }

  /**
   * Takes over a socket that was accepted elsewhere.
   *
   * If cancelled: the socket is closed.
   */
  connectAcceptedSocket<P extends Protocol & object>(
    factory: () => P,
    socket: Socket | NodeSocket,
    options?: ServerTlsOptions | null,
  ): Coroutine<Connection<P>> {
    return this.#own(() => connectAcceptedSocket(this.#network, factory, socket, options ?? {}));
  }

  /**
   * Opens a UDP socket.
   *
   * If cancelled: no socket is left open.
   */
  createDatagramEndpoint<P extends DatagramProtocol & object>(
    factory: () => P,
    options?: DatagramEndpointOptions | null,
  ): Coroutine<{ transport: DatagramTransport; protocol: P }> {
    return this.#own(() => createDatagramEndpoint(this.#network, factory, options ?? {}));
  }

  /**
   * Upgrades `transport` to TLS in place, gives it `protocol`, and gives it back. The protocol must drop any
   * plaintext that it has buffered.
   *
   * If cancelled: the connection is aborted, as it is if the handshake fails.
   */
  startTls(transport: Transport, protocol: Protocol, options?: StartTlsOptions | null): Coroutine<Transport> {
    return this.#own(function* () {
      yield* upgrade(transport, options ?? {}, undefined, protocol);
      return transport;
    });
  }

  /**
   * Writes a file, or part of one, to `transport` with flow control, and gives the number of bytes written. Nothing
   * else may write meanwhile.
   *
   * If cancelled: part of the file may have been sent. The transport stays open.
   */
  sendFile(transport: Transport, file: string | URL | FileHandle, options?: SendFileOptions | null): Coroutine<number> {
    return this.#own(() => sendFile(transport, file, options ?? {}));
  }

  /**
   * The addresses of a name. The loop resolves every name through this method, so a program can replace it.
   *
   * If cancelled: the answer is dropped.
   */
  getAddrInfo(
    host: string,
    port?: Port | null,
    options?: {
      /** Gives only IPv4 addresses, or only IPv6 ones. By default both. */
      family?: Family | null;
    } | null,
  ): Coroutine<AddressInfo[]> {
    checkOptions("getAddrInfo", options, { family: true });
    return this.#own(() => getAddrInfo(this.#network.driver, { host, port: port ?? 0 }, options?.family ?? undefined));
  }

  /**
   * The name of an address and the service of its port.
   *
   * If cancelled: the answer is dropped.
   */
  getNameInfo(address: GivenAddress): Coroutine<{ host: string; service: string }> {
    return this.#own(() => getNameInfo(address));
  }

  /**
   * Feeds a protocol from a pipe, which the transport takes over.
   *
   * If cancelled: it never waits, so it cannot be.
   */
  connectReadPipe<P extends Protocol & object>(factory: () => P, pipe: ReadablePipe): Coroutine<Connection<P>> {
    return this.#own(() => connectPipe(this.#core, factory, () => readChannel(this.#core.scheduler, pipe)));
  }

  /**
   * Gives a transport that writes to a pipe, which it takes over. Standard output and error are never closed.
   *
   * If cancelled: it never waits, so it cannot be.
   */
  connectWritePipe<P extends Protocol & object>(factory: () => P, pipe: WritablePipe): Coroutine<Connection<P>> {
    return this.#own(() => connectPipe(this.#core, factory, () => writeChannel(this.#core.scheduler, pipe)));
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
    return this.#own(() => startSubprocess(this.#network, factory, command, pipedByDefault(options)));
  }

  /**
   * Runs a command in the system's shell. Never put users' text in it. Here its three streams are pipes by default.
   *
   * If cancelled: no child or pipe is left.
   */
  subprocessShell<P extends SubprocessProtocol & object>(
    factory: () => P,
    command: string,
    options?: SubprocessOptions | null,
  ): Coroutine<{ transport: SubprocessTransport; protocol: P }> {
    checkOptions("loop.subprocessShell", options, SUBPROCESS_OPTIONS);
    return this.#own(() =>
      startSubprocess(this.#network, factory, { program: command, args: [], shell: true }, pipedByDefault(options)),
    );
  }

  /**
   * Calls `callback` for each such signal, in place of any earlier handler and of what `run()` would do. It works only
   * on the main thread.
   */
  addSignalHandler<Args extends unknown[]>(
    signal: SignalName | number,
    callback: (...args: Args) => unknown,
    ...args: Args
  ): void {
    this.#core.requireOpen();
    (this.#signals ??= new SignalHandlers(this.#core)).add(signal, new Handle(this.#core, callback, args));
  }

  /** Undoes `addSignalHandler`. False if there was no handler. */
  removeSignalHandler(signal: SignalName | number): boolean {
    return (this.#signals ??= new SignalHandlers(this.#core)).remove(signal);
  }

  /**
   * Calls `callback` whenever `fd` can be read, in place of any earlier one. Needs Linux and koffi. The descriptor must
   * not be one that a transport is using.
   */
  addReader<Args extends unknown[]>(fd: number | Socket, callback: (...args: Args) => unknown, ...args: Args): void {
    addCallback(this.#core, fd, READABLE, callback, args);
  }

  /** Undoes `addReader`. False if there was no callback. */
  removeReader(fd: number | Socket): boolean {
    return removeCallback(this.#core, fd, READABLE);
  }

  /** Calls `callback` whenever `fd` can be written, in place of any earlier one. Needs Linux and koffi. */
  addWriter<Args extends unknown[]>(fd: number | Socket, callback: (...args: Args) => unknown, ...args: Args): void {
    addCallback(this.#core, fd, WRITABLE, callback, args);
  }

  /** Undoes `addWriter`. False if there was no callback. */
  removeWriter(fd: number | Socket): boolean {
    return removeCallback(this.#core, fd, WRITABLE);
  }

  /**
   * Receives up to `most` bytes; none at the end of a stream.
   *
   * If cancelled: consumes nothing.
   */
  sockRecv(socket: Socket, most: number): Coroutine<Buffer> {
    return this.#own(() => calls.sockRecv(this.#core, socket, most));
  }

  /**
   * Receives into `target`, and gives the number of bytes.
   *
   * If cancelled: consumes nothing.
   */
  sockRecvInto(socket: Socket, target: Uint8Array): Coroutine<number> {
    return this.#own(() => calls.sockRecvInto(this.#core, socket, target));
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
    return this.#own(() => calls.sockRecvFrom(this.#core, socket, most) as Steps<never>);
  }

  /**
   * Sends all of `data`, which must not change meanwhile.
   *
   * If cancelled: part of it may have been sent.
   */
  sockSendAll(socket: Socket, data: Uint8Array | string): Coroutine<void> {
    return this.#own(() => calls.sockSendAll(this.#core, socket, data));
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
    return this.#own(() => calls.sockSendTo(this.#core, socket, data, address));
  }

  /**
   * Connects, resolving a name first.
   *
   * If cancelled: the attempt may go on, so close the socket.
   */
  sockConnect<F extends SocketFamily>(socket: Socket<F>, address: GivenSocketAddress<F>): Coroutine<void> {
    return this.#own(() => calls.sockConnect(this.#core, socket, address));
  }

  /**
   * Accepts a connection on a listening socket.
   *
   * If cancelled: no connection is taken.
   */
  sockAccept<F extends SocketFamily>(listener: Socket<F>): Coroutine<{ socket: Socket<F>; address: SocketAddress<F> }> {
    return this.#own(() => calls.sockAccept(this.#core, listener) as Steps<never>);
  }

  /**
   * Runs a job in `executor`, or with `null` in the default one.
   *
   * If cancelled: a queued job is removed, and a running async one is cancelled in its worker. This does not wait for it.
   */
  runInExecutor<F extends AnyFunction>(
    executor: Executor | null | undefined,
    job: ThreadFunction<F>,
    ...args: Parameters<F>
  ): Future<ResultOf<F>> {
    return this.#executors.run(executor, job, args);
  }

  /** Sets the executor of `toThread`, and of `runInExecutor(null, …)`. The loop shuts it down on leaving `run()`. */
  setDefaultExecutor(executor: Executor): void {
    this.#executors.setDefault(executor);
  }

  /**
   * Waits for the default executor's jobs, and stops its workers. It cannot be used afterwards.
   *
   * If cancelled: only this wait ends.
   */
  shutdownDefaultExecutor(): Coroutine<void> {
    return this.#own(() => this.#executors.shutDownDefault());
  }

  /** Offers `functions` to other threads, for `callSoonThreadsafe` and `runCoroutineThreadsafe`, until the loop closes. */
  threadsafeHandle<Functions extends Record<string, AnyFunction>>(functions: Functions): LoopHandle<Functions> {
    this.#core.requireOpen();
    return new Offer(this.#core, functions).handle;
  }

  /** A coroutine that makes things for this loop, and so must not run on another. */
  #own<T>(steps: () => Steps<T>): Coroutine<T> {
    return fromSteps(this.#checked(steps));
  }

  *#checked<T>(steps: () => Steps<T>): Steps<T> {
    this.#core.requireOpen();
    const { task, loop } = currentStrand().scope;
    if (loop !== this.#core && task?.done() === false) {
      throw new RuntimeError(`${task.label()} used a loop other than its own: use getRunningLoop()`);
    }
    return yield* steps();
  }

  #clients(factory: () => Protocol, options: ClientOptions): LocalClients {
    requireFunction(factory, "a protocol factory");
    return new LocalClients(this.#core, factory, requireOptions(options));
  }
}

/** A new loop that is not running. */
export function newEventLoop(options?: LoopOptions | null): EventLoop {
  return new EventLoop(options);
}

whenVariablesAreUsed(separateRequests);

provideAmbientScope(() => {
  const loop = coreOf(new EventLoop());
  loop.becomeAmbient();
  return new Scope(loop, undefined, threadContext);
});
