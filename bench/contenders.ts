/** How each kind of contender is run. Every measurement is a fresh process. */
import { type ChildProcess, spawn, spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";

export interface Sample {
  value: number;
  /** The share of one core that a server used, and that its load generator used. */
  busy?: [server: number, generator: number];
  /** In seconds: the 99th percentile of an HTTP request's wait, and the server's CPU time for each. */
  request?: { p99: number; cpu: number };
}

/** Gives a sample, or the name of what is missing. */
export type Contender = (node: string) => Promise<Sample | string>;

const LOAD = "build/bench/load";
const LOAD_SECONDS = 1;

export function succeeds(program: string, ...args: string[]): boolean {
  return spawnSync(program, args, { env: PYTHON_ENV }).status === 0;
}

export function once<T>(compute: () => T): () => T {
  let memo: [T] | undefined;
  return () => (memo ??= [compute()])[0];
}

/** Lets pyenv, if it is there, offer 3.13. */
const PYTHON_ENV = { ...process.env, PYENV_VERSION: "3.13" };
const PYTHONS = {
  asyncio: once(() => ["python3.13", "python3", "/usr/bin/python3"].find((each) => succeeds(each, "--version"))),
  uvloop: once(() => ["python3", "/usr/bin/python3"].find((each) => succeeds(each, "-c", "import uvloop"))),
};
const canPin = once(() => succeeds("taskset", "-c", "1", "true"));
const loadGenerator = once(() => {
  const build = (...flags: string[]): boolean => succeeds("cc", "-O2", "bench/load.c", "-o", LOAD, ...flags);
  return build("-DWITH_TLS", "-lssl", "-lcrypto") ? "with TLS" : build() ? "plain" : undefined;
});

export type Command = (node: string) => string[] | string;

export function script(file: string, ...args: (string | number)[]): Command {
  return (node) => [node, "--expose-gc", `build/bench/${file}.js`, ...args.map(String)];
}

export const plainCServer: Command = once(() =>
  succeeds("cc", "-O2", "bench/plain-server.c", "-o", "build/bench/plain-server")
    ? ["build/bench/plain-server"]
    : "a C compiler on Linux",
);

export function python(loop: keyof typeof PYTHONS, ...args: (string | number)[]): Command {
  return () =>
    PYTHONS[loop]() ? [PYTHONS[loop]()!, "bench/peer.py", loop, ...args.map(String)] : `Python with ${loop}`;
}

export function pinned(command: string[], core?: number): string[] {
  return core !== undefined && canPin() ? ["taskset", "-c", String(core), ...command] : command;
}

export function launch(command: string[], core?: number): { child: ChildProcess; nextNumber: () => Promise<number> } {
  const [program, ...args] = pinned(command, core);
  const child = spawn(program!, args, { env: PYTHON_ENV, stdio: ["pipe", "pipe", "inherit"], timeout: 120_000 });
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  const nextNumber = async (): Promise<number> => {
    const value = Number((await lines.next()).value);
    if (Number.isNaN(value)) throw new Error(`${command.join(" ")} gave no result`);
    return value;
  };
  return { child, nextNumber };
}

export async function end(child: ChildProcess): Promise<void> {
  if (child.kill("SIGKILL")) await new Promise((resolve) => child.once("exit", resolve));
}

/** A process that measures itself. `needs` is an npm package. */
export function alone(command: Command, needs?: string): Contender {
  return async (node) => {
    const words = command(node);
    if (typeof words === "string") return words;
    if (needs !== undefined && !succeeds(node, "--input-type=module", "-e", `import.meta.resolve("${needs}")`))
      return needs;
    const { child, nextNumber } = launch(words);
    return { value: await nextNumber().finally(() => end(child)) };
  };
}

export function cpuSeconds(pid: number, whose: "own" | "ended children" = "own"): number {
  const fields = readFileSync(`/proc/${pid}/stat`, "utf8").split(") ")[1]!.split(" ");
  const user = whose === "own" ? 11 : 13;
  return (Number(fields[user]) + Number(fields[user + 1])) / 100;
}

export interface Load {
  connections: number;
  bytes: number;
  mode?: "echo" | "tls" | "reconnect";
  /** Lets the server use every core. */
  unpinned?: boolean;
}

/** A server on one core under the load generator on another. */
export function underLoad(command: Command, { connections, bytes, mode = "echo", unpinned }: Load): Contender {
  return async (node) => {
    const words = command(node);
    if (typeof words === "string") return words;
    if (loadGenerator() === undefined) return "a C compiler on Linux, for the load generator";
    if (mode === "tls" && loadGenerator() !== "with TLS") return "OpenSSL's headers, for the load generator";
    const server = launch(words, unpinned ? undefined : 0);
    try {
      const args = [await server.nextNumber(), connections, bytes, LOAD_SECONDS, mode].map(String);
      const load = launch([LOAD, ...args], unpinned ? undefined : 1);
      await load.nextNumber();
      const pids = [server.child.pid!, load.child.pid!];
      const before = pids.map((pid) => cpuSeconds(pid));
      const value = await load.nextNumber();
      const busy = pids.map((pid, i) => (cpuSeconds(pid) - before[i]!) / LOAD_SECONDS) as [number, number];
      await end(load.child);
      return { value, busy };
    } finally {
      await end(server.child);
    }
  };
}
