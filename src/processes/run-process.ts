import { RealClock } from "../scheduler/clock.ts";
import { type Coroutine, fromSteps } from "../core/coroutine.ts";
import { type Duration, toSeconds } from "../base/duration.ts";
import { escapeControls, nameError, requireInteger, show } from "../base/errors.ts";
import { checkOptions, type OptionNames } from "../base/options.ts";
import type { Steps } from "../core/strand.ts";
import { describedEvent } from "../sync/event.ts";
import { uncancellable } from "../tasks/uncancellable.ts";
import { OWN_PROTOCOL } from "../transports/base-transport.ts";
import { currentNetwork } from "../net/network.ts";
import { ProcessGroup } from "./process-group.ts";
import { describeSignal } from "./signals.ts";
import { type Command, DEVNULL, PIPE, type SubprocessOptions } from "./spawn.ts";
import { startSubprocess, type SubprocessProtocol, type SubprocessTransport } from "./subprocess-transport.ts";
import { outsideScopes } from "../core/current.ts";

export interface RunProcessOptions extends Pick<SubprocessOptions, "cwd" | "env" | "processGroup"> {
  /** The child's whole standard input, which is otherwise empty. A string is sent as UTF-8. */
  input?: Uint8Array | string | null;
  /** Whether a `returnCode` other than 0 throws `ProcessError`. It does by default. */
  check?: boolean | null;
  /** Of the output: `"utf8"` by default, or `"buffer"` for the bytes. */
  encoding?: BufferEncoding | "buffer" | null;
  /** The most bytes that stdout and stderr may each have: 100 MB by default. More stops the child, and always throws. */
  maxOutput?: number | null;
  /** How long a child that is being stopped has between SIGTERM and SIGKILL. 5 s by default. */
  grace?: Duration | null;
}

const OPTIONS: OptionNames<RunProcessOptions> = {
  input: true,
  check: true,
  encoding: true,
  maxOutput: true,
  grace: true,
  cwd: true,
  env: true,
  processGroup: true,
};

/** What `runProcess` gives. The output is text, unless `encoding` is `"buffer"`. */
export interface ProcessResult<Output extends string | Buffer = string> {
  /** All that the child wrote to standard output. */
  stdout: Output;
  /** All that the child wrote to standard error. */
  stderr: Output;
  /** The exit status, or minus the number of the signal that killed it. */
  returnCode: number;
}

/** The child of `runProcess` failed, or wrote too much. The message has the end of its standard error. */
export class ProcessError<Output extends string | Buffer = string | Buffer> extends Error {
  static {
    nameError(this, "ProcessError");
  }
  /** The standard output that was collected. */
  readonly stdout: Output;
  /** The standard error that was collected. */
  readonly stderr: Output;
  /** The exit status, or minus the number of the signal that killed it. */
  readonly returnCode: number;

  /** Takes its fields from `result`. */
  constructor(message: string, result: ProcessResult<Output>) {
    super(message);
    this.stdout = result.stdout;
    this.stderr = result.stderr;
    this.returnCode = result.returnCode;
  }
}

/** Bytes up to a limit, in one buffer, so that a child that writes a byte at a time costs no more than any other. */
class Capture {
  overflowed = false;
  readonly #limit: number;
  #room = Buffer.alloc(0);
  #size = 0;

  constructor(limit: number) {
    this.#limit = limit;
  }

  get bytes(): Buffer {
    return this.#room.subarray(0, this.#size);
  }

  add(data: Buffer): void {
    this.overflowed ||= this.#size + data.length > this.#limit;
    const size = Math.min(this.#size + data.length, this.#limit);
    if (size > this.#room.length) {
      this.#room = Buffer.concat([this.bytes], Math.min(Math.max(size, this.#room.length * 2), this.#limit));
    }
    this.#size += data.copy(this.#room, this.#size);
  }
}

/** Reads for as long as the child writes, so that a child that is being stopped never blocks on a pipe. */
class CapturingProtocol implements SubprocessProtocol {
  readonly [OWN_PROTOCOL] = true;
  readonly stdout: Capture;
  readonly stderr: Capture;
  /** Set when the child has gone, or has written too much. */
  readonly settled = describedEvent(() => `${this.#name} to end`, true);
  readonly exited = describedEvent(() => `${this.#name} to exit`, true);
  readonly gone = describedEvent(() => `${this.#name} to end`, true);
  /** Why some output could not be read. */
  failure: Error | undefined;
  #name = "";

  constructor(maxOutput: number) {
    this.stdout = new Capture(maxOutput);
    this.stderr = new Capture(maxOutput);
  }

  connectionMade(transport: SubprocessTransport): void {
    this.#name = transport.toString();
  }

  pipeDataReceived(fd: number, data: Buffer): void {
    const capture = fd === 1 ? this.stdout : this.stderr;
    capture.add(data);
    if (capture.overflowed) this.settled.set();
  }

  pipeConnectionLost(fd: number, error: Error | undefined): void {
    if (fd !== 0) this.failure ??= error;
  }

  processExited(): void {
    this.exited.set();
  }

  connectionLost(error: Error | undefined): void {
    this.failure ??= error;
    this.settled.set();
    this.gone.set();
  }
}

/** Seconds between two looks at a group that is being stopped. Nothing announces the end of a group. */
const GROUP_CHECK_INTERVAL = 0.02;

function* stop(transport: SubprocessTransport, child: CapturingProtocol, isGroup: boolean, grace: number): Steps<void> {
  // Not the loop's clock, since a simulated one stands still while a task waits for a child.
  const clock = new RealClock(outsideScopes);
  const deadline = clock.now() + grace;
  const group = isGroup ? new ProcessGroup(transport.getPid()) : undefined;
  const closeWhenDue = (): void => {
    // Once the group has ended, the pipes are held by a process that left it, and was not told to stop.
    if (clock.now() >= deadline || (child.exited.isSet() && group?.mayBeRunning() === false)) return transport.close();
    clock.wakeAt(isGroup ? Math.min(deadline, clock.now() + GROUP_CHECK_INTERVAL) : deadline, closeWhenDue);
  };
  try {
    transport.terminate();
    closeWhenDue();
    // Descendants that hold the pipes get the grace too, but only a group's were told to stop.
    yield* (isGroup ? child.gone : child.exited).wait();
  } finally {
    clock.close();
    transport.close();
    yield* child.gone.wait();
  }
}

const [TAIL_LINES, TAIL_CHARACTERS] = [10, 1000];

/** Ready to follow a message, and safe to print. */
function tailOf(stderr: string | Buffer): string {
  const end = typeof stderr === "string" ? stderr.slice(-TAIL_CHARACTERS) : String(stderr.subarray(-TAIL_CHARACTERS));
  const lines = end.trimEnd().split(/\r*\n/);
  const shown = lines.slice(-TAIL_LINES).map((line) => line.split("\t").map(escapeControls).join("\t"));
  const cut = stderr.length > TAIL_CHARACTERS || lines.length > TAIL_LINES;
  return end.trim() === "" ? "" : `:\n${cut ? "…" : ""}${shown.join("\n")}`;
}

function* runToEnd(command: Command, options: RunProcessOptions): Steps<ProcessResult<string | Buffer>> {
  const { input, cwd, env, processGroup } = options;
  const encoding = options.encoding ?? "utf8";
  const maxOutput = options.maxOutput ?? 100_000_000;
  const grace = toSeconds(options.grace ?? 5);
  if (maxOutput !== Infinity) requireInteger(maxOutput, "maxOutput", 0);
  if (encoding !== "buffer" && !Buffer.isEncoding(encoding)) {
    throw new RangeError(
      `encoding must be "buffer" or one of Node's, such as "utf8" or "latin1", not ${show(encoding)}`,
    );
  }
  if (input != null && typeof input !== "string" && !ArrayBuffer.isView(input)) {
    throw new TypeError(
      `input must be a string or bytes, not ${show(input)}: to stream it, use createSubprocessExec()`,
    );
  }

  const { transport, protocol: child } = yield* startSubprocess(
    currentNetwork(),
    () => new CapturingProtocol(maxOutput),
    command,
    { cwd, env, processGroup, stdin: input == null ? DEVNULL : PIPE, stdout: PIPE, stderr: PIPE },
  );
  try {
    if (input != null) transport.getPipeTransport(0)!.write(input);
    transport.getPipeTransport(0)?.close();
    yield* child.settled.wait();
  } finally {
    if (child.gone.isSet()) transport.close();
    else yield* uncancellable(stop(transport, child, processGroup ?? false, grace));
  }
  if (child.failure !== undefined) throw child.failure;

  const decode = ({ bytes }: Capture): string | Buffer => (encoding === "buffer" ? bytes : bytes.toString(encoding));
  const returnCode = transport.getReturnCode()!;
  const result = { stdout: decode(child.stdout), stderr: decode(child.stderr), returnCode };
  const name = show(command.program); // Without the arguments, which may hold secrets.
  const flooded = (["stdout", "stderr"] as const).find((stream) => child[stream].overflowed);
  if (flooded !== undefined) {
    const fix = "raise maxOutput, or read it as it comes with createSubprocessExec()";
    throw new ProcessError(`${name} wrote more than ${maxOutput} bytes to ${flooded}: ${fix}`, result);
  }
  if (returnCode === 0 || options.check === false) return result;
  const how = returnCode < 0 ? `was killed by ${describeSignal(-returnCode)}` : `exited with code ${returnCode}`;
  throw new ProcessError(`${name} ${how}${tailOf(result.stderr)}`, result);
}

/**
 * Runs a program to its end, with no shell, and gives its output exactly as it was written. Throws `ProcessError` if
 * the program fails, and the system's error if it cannot be started.
 *
 * The call ends when the child has exited and its outputs have closed, so it waits for a descendant that holds them.
 * With `processGroup`, the descendants that are left are then killed. A cancelled call waits only for the child, or
 * with `processGroup` for its group. A daemon that has left the group is neither signalled nor waited for.
 *
 * If cancelled: sends SIGTERM, then SIGKILL after `grace`, and waits until the child has gone.
 */
export function runProcess(
  program: string,
  args?: readonly string[] | null,
  options?: (RunProcessOptions & { encoding?: BufferEncoding | null }) | null,
): Coroutine<ProcessResult>;
export function runProcess(
  program: string,
  args: readonly string[] | null | undefined,
  options: RunProcessOptions & { encoding: "buffer" },
): Coroutine<ProcessResult<Buffer>>;
export function runProcess(
  program: string,
  args?: readonly string[] | null,
  options?: RunProcessOptions | null,
): Coroutine<ProcessResult<string | Buffer>>;
export function runProcess(
  program: string,
  args?: readonly string[] | null,
  options?: RunProcessOptions | null,
): Coroutine<ProcessResult<string | Buffer>> {
  checkOptions("runProcess", options, OPTIONS);
  return fromSteps(runToEnd({ program, args: args ?? [], shell: false }, options ?? {}));
}
