/** Starts a child with its pipes. */
import childProcess, { type ChildProcess, type SpawnOptions } from "node:child_process";
import { existsSync, mkdtempSync, rmSync } from "node:fs";
import net, { type Socket } from "node:net";
import os from "node:os";
import paths from "node:path";
import type { Readable, Writable } from "node:stream";
import { requireInteger, show } from "../base/errors.ts";
import type { OptionNames } from "../base/options.ts";
import type { Steps } from "../core/strand.ts";
import { perform } from "../core/work.ts";
import { O_CLOEXEC, requireSyscalls } from "../drivers/system/syscalls.ts";
import { until } from "../drivers/node/set-up.ts";
import { ignore } from "../drivers/node/stream-channel.ts";
import { codeOf } from "../drivers/system-error.ts";
import { ExitRecord } from "./exit-record.ts";
import type { Network } from "../net/network.ts";
import { streamOfDescriptor } from "../transports/pipes.ts";

/** Connects one of the child's standard streams to this process. */
export const PIPE = "pipe";
/** For `stderr`: sends it wherever `stdout` goes. */
export const STDOUT = "stdout";
/** Connects one of the child's standard streams to nothing. */
export const DEVNULL = "devnull";

/** A number is a descriptor of this process. `null` shares this process's own stream. */
type Redirection = typeof PIPE | typeof DEVNULL | number | null;

export interface SubprocessOptions {
  /** Where the child reads from: `PIPE`, `DEVNULL`, a descriptor, or `null` for this process's own input. */
  stdin?: Redirection;
  /** Where the child's output goes. The choices are those of `stdin`. */
  stdout?: Redirection;
  /** Where the child's error output goes. As `stdout`, or `STDOUT` to merge the two. */
  stderr?: Redirection | typeof STDOUT;
  /** The child's working directory. By default, this process's. */
  cwd?: string | URL | null;
  /** The child's whole environment. By default, this process's. */
  env?: NodeJS.ProcessEnv | null;
  /**
   * Starts the child in a session of its own, so that signals and disposal reach all its descendants too. Such a child
   * does not get the terminal's Ctrl-C. Windows has no groups: there any signal runs `taskkill /t /f`, which finds
   * descendants only while the child itself runs.
   */
  processGroup?: boolean | null;
  /** The ID of the user to run the child as. By default, this process's. */
  uid?: number | null;
  /** The ID of the group to run the child as. By default, this process's. */
  gid?: number | null;
}

export const SUBPROCESS_OPTIONS: OptionNames<SubprocessOptions> = {
  stdin: true,
  stdout: true,
  stderr: true,
  cwd: true,
  env: true,
  processGroup: true,
  uid: true,
  gid: true,
};

export interface Command {
  program: string;
  args: readonly string[];
  shell: boolean;
}

export interface Spawned {
  child: ChildProcess;
  exitRecord: ExitRecord | undefined;
  stdin: Writable | undefined;
  stdout: Readable | undefined;
  stderr: Readable | undefined;
}

type ChildEnd = "pipe" | "ignore" | number | Socket;

function childEnd(redirection: unknown, fd: number): ChildEnd {
  const name = ["stdin", "stdout", "stderr"][fd]!;
  if (redirection == null) return fd;
  if (typeof redirection === "number") return requireInteger(redirection, name, 0);
  if (redirection === PIPE) return "pipe";
  if (redirection === DEVNULL || (redirection === STDOUT && fd === 2)) return "ignore";
  throw new TypeError(
    `${name} must be PIPE, DEVNULL${fd === 2 ? ", STDOUT" : ""} or a descriptor, not ${show(redirection)}`,
  );
}

/** Node's "pipe" is a socket, on which a child cannot open /dev/stdout. This is a real one. */
function realPipe(childReads: boolean): [ours: Readable | Writable, theirs: number] {
  const syscalls = requireSyscalls("a pipe");
  const fds = new Int32Array(new ArrayBuffer(8));
  syscalls.check(syscalls.pipe2(fds, O_CLOEXEC), "pipe2");
  return childReads ? [streamOfDescriptor(fds[1]!, false), fds[0]!] : [streamOfDescriptor(fds[0]!, true), fds[1]!];
}

/** Node cannot give one of its own pipes to two descriptors, so merged output gets a connected pair of sockets. */
function* socketPair(): Steps<[ours: Socket, theirs: Socket]> {
  const folder = mkdtempSync(paths.join(os.tmpdir(), "asyncio-ts-"));
  const path = process.platform === "win32" ? `\\\\?\\pipe\\${paths.basename(folder)}` : paths.join(folder, "s");
  const server = net.createServer({ pauseOnConnect: true });
  const theirs = new net.Socket().pause();
  try {
    yield* until(server, "listening", () => server.listen({ path, exclusive: true }));
    const accepted = new Promise<Socket>((resolve) => server.once("connection", resolve));
    yield* until(theirs, "connect", () => theirs.connect(path));
    return [yield* perform(() => accepted), theirs];
  } finally {
    server.close();
    rmSync(folder, { recursive: true, force: true });
  }
}

function requireCommand({ program, args, shell }: Command): void {
  if (typeof program !== "string" || program === "") {
    throw new TypeError(
      `the ${shell ? "command" : "program"} must be a string that is not empty, not ${show(program)}`,
    );
  }
  if (!Array.isArray(args) || args.some((each) => typeof each !== "string")) {
    throw new TypeError(`the arguments must be a list of strings, not ${show(args)}`);
  }
}

function explain(error: Error, { program, shell }: Command, cwd: string | URL | undefined): Error {
  if (codeOf(error) === "ENOENT" && cwd !== undefined && !existsSync(cwd)) {
    error.message = `cannot run ${show(program)}: its cwd ${show(String(cwd))} does not exist (ENOENT)`;
  } else if (codeOf(error) === "ENOENT" && !shell) {
    const hint = /\s/.test(program) ? "pass its arguments as a list" : "check its spelling and PATH";
    error.message = `cannot run ${show(program)}: there is no such program (ENOENT); ${hint}`;
  } else if (codeOf(error) === "EACCES") {
    error.message = `cannot run ${show(program)}: permission denied (EACCES); is it executable?`;
  }
  return error;
}

type Launch = (start: () => ChildProcess) => ChildProcess;

let launch: Launch = (start) => start();

/** For a pool's worker, which must know of each child from the moment it exists. */
export function launchChildrenWith(wrapper: Launch): void {
  launch = wrapper;
}

export function* spawn(network: Network, command: Command, options: SubprocessOptions): Steps<Spawned> {
  requireCommand(command);
  const stdio = [options.stdin, options.stdout, options.stderr].map(childEnd);
  const merged = options.stderr === STDOUT;
  const ours: (Readable | Writable | undefined)[] = [];
  const theirs: (number | Socket)[] = [];
  const cwd = options.cwd ?? undefined;
  const native = network.driver.name === "epoll" || network.driver.name === "uring";
  try {
    for (const fd of [0, 1, 2].filter((each) => stdio[each] === "pipe")) {
      const pair = native ? realPipe(fd === 0) : merged && fd === 1 ? yield* socketPair() : undefined;
      if (pair === undefined) continue;
      ours[fd] = pair[0];
      theirs.push((stdio[fd] = pair[1]));
    }
    if (merged) stdio[2] = stdio[1]!;
    const settings: SpawnOptions = {
      stdio,
      cwd,
      shell: command.shell,
      env: options.env ?? undefined,
      // On Windows this makes no group, and would take the child out of the job that ends with this process.
      detached: (options.processGroup ?? false) && process.platform !== "win32",
      uid: options.uid ?? undefined,
      gid: options.gid ?? undefined,
      windowsHide: true,
    };
    const child = launch(() => childProcess.spawn(command.program, command.args, settings));
    for (const fd of [0, 1, 2]) ours[fd] ??= child.stdio?.[fd] ?? undefined;
    if (child.pid === undefined) throw yield* perform(() => new Promise((resolve) => child.once("error", resolve)));
    const exitRecord = native ? new ExitRecord(requireSyscalls("a child"), child.pid) : undefined;
    return { child, exitRecord, stdin: ours[0] as Writable, stdout: ours[1] as Readable, stderr: ours[2] as Readable };
  } catch (error) {
    for (const stream of ours) stream?.on("error", ignore).destroy();
    throw explain(error as Error, command, cwd);
  } finally {
    for (const end of theirs) {
      if (typeof end === "number") requireSyscalls("a pipe").close(end);
      else end.destroy();
    }
  }
}

export function pipedByDefault(options: SubprocessOptions | null | undefined): SubprocessOptions {
  const { stdin = PIPE, stdout = PIPE, stderr = PIPE } = options ?? {};
  return { ...options, stdin, stdout, stderr };
}
