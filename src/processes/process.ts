import { type Coroutine, fromSteps } from "../core/coroutine.ts";
import { RuntimeError } from "../base/errors.ts";
import { checkOptions, type OptionNames } from "../base/options.ts";
import type { Steps } from "../core/strand.ts";
import { describedEvent } from "../sync/event.ts";
import { uncancellable } from "../tasks/uncancellable.ts";
import { OWN_PROTOCOL } from "../transports/base-transport.ts";
import { currentNetwork } from "../net/network.ts";
import type { SignalName } from "./signals.ts";
import { type Command, type PIPE, SUBPROCESS_OPTIONS, type SubprocessOptions } from "./spawn.ts";
import { StreamProtocol } from "../streams/stream-protocol.ts";
import { limitOf, type ReaderOptions, StreamReader } from "../streams/stream-reader.ts";
import { AwaitEof } from "../streams/stream-reads.ts";
import { StreamWriter } from "../streams/stream-writer.ts";
import { startSubprocess, type SubprocessProtocol, type SubprocessTransport } from "./subprocess-transport.ts";

export interface ProcessOptions extends SubprocessOptions, ReaderOptions {}

const PROCESS_OPTIONS: OptionNames<ProcessOptions> = { ...SUBPROCESS_OPTIONS, limit: true };

/** `T` if the option is `PIPE`, `undefined` if it cannot be, and either if the type does not tell. */
export type IfPiped<Options, Name extends string, T> = Name extends keyof Options
  ? [Options[Name]] extends [typeof PIPE]
    ? T
    : typeof PIPE extends Options[Name]
      ? T | undefined
      : undefined
  : undefined;

class ProcessProtocol implements SubprocessProtocol {
  readonly [OWN_PROTOCOL] = true;
  readonly pipes: (StreamProtocol<StreamReader> | undefined)[] = [];
  readonly exited = describedEvent(() => `${this.#name} to exit`, true);
  readonly gone = describedEvent(() => `${this.#name} to end`, true);
  readonly #limit: number;
  #name = "";

  constructor(limit: number) {
    this.#limit = limit;
  }

  connectionMade(transport: SubprocessTransport): void {
    this.#name = transport.toString();
    for (const fd of [0, 1, 2]) {
      const pipe = transport.getPipeTransport(fd);
      if (pipe === undefined) continue;
      this.pipes[fd] = new StreamProtocol(fd === 0 ? undefined : new StreamReader({ limit: this.#limit }));
      this.pipes[fd].connectionMade(pipe);
    }
  }

  pipeDataReceived(fd: number, data: Buffer): void {
    this.pipes[fd]!.dataReceived(data);
  }

  pipeConnectionLost(fd: number, error: Error | undefined): void {
    this.pipes[fd]!.connectionLost(error);
  }

  resumeWriting(): void {
    this.pipes[0]!.resumeWriting();
  }

  processExited(): void {
    this.exited.set();
  }

  connectionLost(): void {
    this.gone.set();
  }
}

/**
 * A child process. Disposal kills it if it is still running, and waits until it and its pipes are gone.
 *
 * `wait()` returns as soon as the child exits, even while a grandchild holds its pipes. Node reports death by a
 * real-time signal (32 to 64) as a clean exit, so `returnCode` is then 0, except with a Linux driver on Linux 6.15 or
 * later.
 */
export class Process<Options = ProcessOptions> implements AsyncDisposable {
  /** The child's process ID. */
  readonly pid: number;
  /** Writes to the child, if it was started with `stdin: PIPE`. */
  readonly stdin: IfPiped<Options, "stdin", StreamWriter>;
  /** Reads the child's output, if it was started with `stdout: PIPE`. */
  readonly stdout: IfPiped<Options, "stdout", StreamReader>;
  /** Reads the child's error output, if it was started with `stderr: PIPE`. */
  readonly stderr: IfPiped<Options, "stderr", StreamReader>;
  readonly #transport: SubprocessTransport;
  readonly #protocol: ProcessProtocol;

  /** @internal */
  constructor(transport: SubprocessTransport, protocol: ProcessProtocol) {
    const [input, output, errors] = protocol.pipes;
    this.#transport = transport;
    this.#protocol = protocol;
    this.pid = transport.getPid();
    this.stdin = (input && new StreamWriter(input)) as this["stdin"];
    this.stdout = output?.reader as this["stdout"];
    this.stderr = errors?.reader as this["stderr"];
  }

  /** The exit status, or minus the number of the signal that killed it; `undefined` while it runs. */
  get returnCode(): number | undefined {
    return this.#transport.getReturnCode();
  }

  /**
   * Waits for the child to exit, and gives `returnCode`. A child that fills a pipe that nobody reads never exits:
   * use `communicate`.
   *
   * If cancelled: the child runs on.
   */
  wait(): Coroutine<number> {
    return fromSteps(this.#wait());
  }

  /**
   * Sends `input` and closes stdin, reads stdout and stderr to their ends, and waits for the child to exit. All the
   * output is held in memory. A child that exits without reading its input is no error.
   *
   * If cancelled: the child runs on, and the output so far stays in the readers, for the next call or read.
   */
  communicate(
    input?: Uint8Array | string | null,
  ): Coroutine<{ stdout: IfPiped<Options, "stdout", Buffer>; stderr: IfPiped<Options, "stderr", Buffer> }> {
    return fromSteps(this.#communicate(input ?? undefined) as Steps<never>);
  }

  /** Signals the child, or with `processGroup` its whole group. Does nothing if that has gone. */
  sendSignal(signal: SignalName | number): void {
    this.#transport.sendSignal(signal);
  }

  /** Sends SIGTERM, as `sendSignal` would. */
  terminate(): void {
    this.#transport.terminate();
  }

  /** Sends SIGKILL, as `sendSignal` would. */
  kill(): void {
    this.#transport.kill();
  }

  /** Kills the child if it is still running, and waits until it and its pipes are gone, even in a cancelled task. */
  [Symbol.asyncDispose](): Coroutine<void> {
    return uncancellable(this.#dispose());
  }

  *#dispose(): Steps<void> {
    this.#transport.close();
    yield* this.#protocol.gone.wait();
  }

  *#wait(): Steps<number> {
    yield* this.#protocol.exited.wait();
    return this.returnCode!;
  }

  *#communicate(input: Uint8Array | string | undefined): Steps<{ stdout?: Buffer; stderr?: Buffer }> {
    const [stdin, ...outputs] = [0, 1, 2].map((fd) => this.#protocol.pipes[fd]);
    if (input !== undefined) {
      if (stdin === undefined) throw new RuntimeError("communicate() has nowhere to send its input: pass stdin: PIPE");
      stdin.transport.write(input);
    }
    stdin?.transport.close();
    const readers = outputs.flatMap((output) => output?.reader ?? []);
    // With no limit on either reader, the child never blocks on one pipe while this waits for the other.
    for (const reader of readers) reader.setUnlimited(true);
    try {
      for (const reader of readers) yield* new AwaitEof(reader);
      yield* this.#wait();
    } finally {
      for (const reader of readers) reader.setUnlimited(false);
    }
    const [stdout, stderr] = outputs.map((output) => output?.reader!.take(output.reader!.buffer.size));
    return { stdout, stderr };
  }
}

function* createProcess<Options>(command: Command, options: ProcessOptions): Steps<Process<Options>> {
  const limit = limitOf(options);
  const started = yield* startSubprocess(currentNetwork(), () => new ProcessProtocol(limit), command, options);
  return new Process(started.transport, started.protocol);
}

/**
 * Runs a program with exactly these arguments. No shell is involved, so they need no quoting. Streams that are not
 * redirected are shared with this process.
 *
 * If cancelled: no child or pipe is left.
 */
export function createSubprocessExec<const Options extends ProcessOptions = Record<never, never>>(
  program: string,
  args?: readonly string[] | null,
  options?: Options | null,
): Coroutine<Process<Options>> {
  checkOptions("createSubprocessExec", options, PROCESS_OPTIONS);
  return fromSteps(createProcess({ program, args: args ?? [], shell: false }, options ?? {}));
}

/**
 * Runs a command in the system's shell. Never put users' text in it: use `createSubprocessExec`.
 *
 * If cancelled: no child or pipe is left.
 */
export function createSubprocessShell<const Options extends ProcessOptions = Record<never, never>>(
  command: string,
  options?: Options | null,
): Coroutine<Process<Options>> {
  checkOptions("createSubprocessShell", options, PROCESS_OPTIONS);
  return fromSteps(createProcess({ program: command, args: [], shell: true }, options ?? {}));
}
