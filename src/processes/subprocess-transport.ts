import type { ChildProcess } from "node:child_process";
import { escapeControls, requireFunction } from "../base/errors.ts";
import { Latch } from "../core/latch.ts";
import type { Steps } from "../core/strand.ts";
import { PipeChannel } from "../drivers/node/pipe-channel.ts";
import { ignore } from "../drivers/node/stream-channel.ts";
import { uncancellable } from "../tasks/uncancellable.ts";
import { sleep } from "../tasks/sleep.ts";
import { type BaseProtocol, BaseTransport, OWN_PROTOCOL, protocolFor } from "../transports/base-transport.ts";
import { Signaller } from "./child-signals.ts";
import type { ExitRecord } from "./exit-record.ts";
import { type SignalName, signalNumber, toSignalName } from "./signals.ts";
import { type Command, spawn, type Spawned, type SubprocessOptions } from "./spawn.ts";
import { type Protocol, Transport } from "../transports/transport.ts";
import type { LoopCore } from "../core/loop/loop-core.ts";
import type { Network } from "../net/network.ts";

/** The callbacks of a child process, each optional. `pauseWriting` and `resumeWriting` are about its stdin. */
export interface SubprocessProtocol extends BaseProtocol<SubprocessTransport> {
  /** The child wrote to its stdout (1) or its stderr (2). */
  pipeDataReceived?(fd: 1 | 2, data: Buffer): unknown;
  /** The pipe of its stdin (0), stdout (1) or stderr (2) has closed. */
  pipeConnectionLost?(fd: 0 | 1 | 2, error: Error | undefined): unknown;
  /** The child has exited. Its pipes may still be open. */
  processExited?(): unknown;
}

/** A child process and its pipes. `connectionLost` comes when the child has exited and every pipe has closed. */
export class SubprocessTransport extends BaseTransport<SubprocessProtocol> {
  /** @internal */
  readonly outside = true;
  readonly #child: ChildProcess;
  readonly #signaller: Signaller;
  readonly #exitRecord: ExitRecord | undefined;
  readonly #name: string;
  readonly #pipes: (Transport | undefined)[];
  #openPipes = 0;
  #closed = false;
  #returnCode: number | undefined;

  /** @internal */
  constructor(loop: LoopCore, spawned: Spawned, isGroup: boolean, protocol: SubprocessProtocol) {
    super(loop, protocol);
    const { child, exitRecord, stdin, stdout, stderr } = spawned;
    this.#child = child;
    this.#signaller = new Signaller(child, isGroup);
    this.#exitRecord = exitRecord;
    this.#name = `Process ${child.pid} (${escapeControls(child.spawnfile)})`;
    this.#pipes = [
      stdin && this.#pipe(0, new PipeChannel(loop.scheduler, undefined, stdin, false)),
      stdout && this.#pipe(1, new PipeChannel(loop.scheduler, stdout, undefined, false)),
      stderr && this.#pipe(2, new PipeChannel(loop.scheduler, stderr, undefined, false)),
    ];
    child.on("error", ignore).once("exit", (code, signal) => {
      const fatalSignal = signal === null ? exitRecord?.fatalSignal() : signalNumber(signal);
      exitRecord?.close();
      loop.scheduler.enqueue({ run: () => this.#exited(fatalSignal === undefined ? code! : -fatalSignal) });
    });
  }

  /** The child's process ID. */
  getPid(): number {
    return this.#child.pid!;
  }

  /** The exit status, or minus the number of the signal that killed it; `undefined` while it runs. */
  getReturnCode(): number | undefined {
    return this.#returnCode;
  }

  /** The transport of descriptor 0, 1 or 2, if that is a pipe. */
  getPipeTransport(fd: number): Transport | undefined {
    return this.#pipes[fd];
  }

  /** Signals the child, or with `processGroup` its whole group. Does nothing if that has gone. */
  sendSignal(signal: SignalName | number): void {
    this.#signaller.send(toSignalName(signal));
  }

  /** Sends SIGTERM, as `sendSignal` would. */
  terminate(): void {
    this.sendSignal("SIGTERM");
  }

  /** Sends SIGKILL, as `sendSignal` would. */
  kill(): void {
    this.sendSignal("SIGKILL");
  }

  /** Kills the child if it is still running, and closes its pipes. */
  close(): void {
    if (this.#closed) return;
    this.closing = this.#closed = true;
    for (const pipe of this.#pipes) pipe?.abort();
    this.#killOrReport();
  }

  /** Names the process and its program, for logs. */
  override toString(): string {
    return this.#name;
  }

  /** @internal */
  start(): void {
    this.notify("connectionMade", this);
    for (const pipe of this.#pipes) pipe?.start();
  }

  /** @internal */
  info(name: string): unknown {
    return name === "subprocess" ? this.#child : undefined;
  }

  /** @internal */
  override ownsDescriptor(fd: number): boolean {
    return this.#pipes.some((pipe) => pipe?.ownsDescriptor(fd));
  }

  /** @internal */
  release(): void {}

  /** @internal */
  override destroy(): void {
    this.close();
    this.#child.unref();
    this.#exitRecord?.close();
  }

  /** @internal */
  killAtExit(): void {
    this.#killOrReport();
  }

  /** @internal */
  override leftOpen(): boolean {
    return !this.closing && this.#returnCode === undefined;
  }

  /** @internal */
  override protocolFailed(name: string, exception: unknown): void {
    this.report(name, exception);
    this.close();
  }

  #killOrReport(): void {
    try {
      this.kill();
    } catch (exception) {
      this.loop.facade.callExceptionHandler({
        message: `${this.#name} could not be killed`,
        exception,
        transport: this,
      });
    }
  }

  #pipe(fd: 0 | 1 | 2, channel: PipeChannel): Transport {
    const relay: Protocol & { [OWN_PROTOCOL]: true } = {
      [OWN_PROTOCOL]: true,
      dataReceived: (data) => this.notify("pipeDataReceived", fd, data),
      pauseWriting: () => this.notify("pauseWriting"),
      resumeWriting: () => this.notify("resumeWriting"),
      connectionLost: (error) => {
        this.notify("pipeConnectionLost", fd, error);
        this.#openPipes--;
        this.#endIfDone();
      },
    };
    const pipe = new Transport(this.loop, channel, relay);
    this.loop.resources.untrack(pipe); // This transport answers for it.
    this.#openPipes++;
    return pipe;
  }

  #exited(returnCode: number): void {
    this.#returnCode = returnCode;
    this.#pipes[0]?.abort();
    this.notify("processExited");
    this.#endIfDone();
  }

  #endIfDone(): void {
    if (this.#returnCode !== undefined && this.#openPipes === 0) this.lose(undefined);
  }
}

export function* startSubprocess<P extends SubprocessProtocol>(
  network: Network,
  factory: () => P,
  command: Command,
  options: SubprocessOptions,
): Steps<{ transport: SubprocessTransport; protocol: P }> {
  requireFunction(factory, "a protocol factory");
  const protocol = protocolFor(undefined, factory);
  const spawned = yield* spawn(network, command, options);
  const transport = new SubprocessTransport(network.loop, spawned, options.processGroup ?? false, protocol);
  const gone = new Latch(() => `${transport.toString()} to end`);
  transport.whenLost(() => gone.open());
  transport.start();
  try {
    yield* sleep(0); // Where a cancellation that came during the spawn lands.
  } catch (cancellation) {
    transport.close();
    yield* uncancellable(gone);
    throw cancellation;
  }
  gone.close();
  return { transport, protocol };
}
