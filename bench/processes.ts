/** Starting, pinning and ending the processes of a measurement. */
import { type ChildProcess, spawn, spawnSync } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { createInterface } from "node:readline";

/** Lets pyenv, if it is there, offer 3.13. */
const ENVIRONMENT = { ...process.env, PYENV_VERSION: "3.13" };
const HANG_TIMEOUT_MS = 120_000;
export const [SERVER_CORE, CLIENT_CORE] = [0, 1];

/** What a program prints, or `undefined` if it cannot be started. */
export function outputOf(program: string, ...args: string[]): string | undefined {
  return spawnSync(program, args, { env: ENVIRONMENT, encoding: "utf8" }).stdout?.trim();
}

export function succeeds(program: string, ...args: string[]): boolean {
  return spawnSync(program, args, { env: ENVIRONMENT }).status === 0;
}

export function once<T>(compute: () => T): () => T {
  let memo: [T] | undefined;
  return () => (memo ??= [compute()])[0];
}

const canPin = once(() => succeeds("taskset", "-c", String(CLIENT_CORE), "true"));

const living = new Set<ChildProcess>();
// A paused process would not react to Ctrl-C, and a server would never end by itself.
process.on("exit", () => living.forEach((child) => child.kill("SIGKILL")));

export class Program {
  readonly #child: ChildProcess;
  readonly #lines: AsyncIterator<string, undefined>;
  readonly #ended: Promise<unknown>;
  readonly #name: string;
  #complaints = "";

  constructor(command: string[], core?: number) {
    const [file, ...args] = core !== undefined && canPin() ? ["taskset", "-c", String(core), ...command] : command;
    const child = spawn(file!, args, { env: ENVIRONMENT });
    living.add(child);
    child.on("error", (error) => (this.#complaints += error.message));
    child.stdin.on("error", () => {}); // If it has died, the next read says so.
    child.stderr.on("data", (text) => (this.#complaints = (this.#complaints + String(text)).slice(-2000)));
    this.#ended = new Promise((resolve) => child.once("close", resolve)).then(() => living.delete(child));
    this.#lines = createInterface(child.stdout)[Symbol.asyncIterator]();
    this.#name = command.join(" ").slice(0, 200);
    this.#child = child;
  }

  /** The end of its standard error. */
  get complaints(): string {
    return this.#complaints;
  }

  send(input: string): void {
    this.#child.stdin!.write(input);
  }

  endInput(input: string): void {
    this.#child.stdin!.end(input);
  }

  signal(name: NodeJS.Signals): void {
    this.#child.kill(name);
  }

  /** Skips to the next line of output that matches. */
  async line(pattern: RegExp): Promise<RegExpExecArray> {
    const watchdog = setTimeout(() => this.signal("SIGKILL"), HANG_TIMEOUT_MS);
    try {
      for (let text; (text = (await this.#lines.next()).value) !== undefined;) {
        const match = pattern.exec(text);
        if (match !== null) return match;
      }
      await this.#ended;
      throw new Error(`${this.#name} gave no result\n${this.#complaints}`);
    } finally {
      clearTimeout(watchdog);
    }
  }

  async number(): Promise<number> {
    return Number((await this.line(/^-?\d[\d.e+-]*$/))[0]);
  }

  cpuSeconds(): number {
    const threads = `/proc/${this.#child.pid!}/task`;
    const nanosecondsOf = (id: string): number => Number.parseInt(readFileSync(`${threads}/${id}/schedstat`, "utf8"));
    try {
      return readdirSync(threads).reduce((sum, id) => sum + nanosecondsOf(id), 0) / 1e9;
    } catch {
      // Not every kernel has those, and this counts only hundredths of a second.
      return cpuSecondsAt(this.#child.pid!, 11);
    }
  }

  async end(): Promise<void> {
    this.signal("SIGKILL");
    await this.#ended;
  }
}

/** Gives the result of `use`, and ends the program either way. */
export async function withProgram<T>(program: Program, use: (program: Program) => Promise<T>): Promise<T> {
  try {
    return await use(program);
  } finally {
    await program.end();
  }
}

export function cpuSecondsOfEndedPrograms(): number {
  return cpuSecondsAt(process.pid, 13);
}

function cpuSecondsAt(pid: number, userField: number): number {
  const fields = readFileSync(`/proc/${pid}/stat`, "utf8").split(") ")[1]!.split(" ");
  return (Number(fields[userField]) + Number(fields[userField + 1])) / 100;
}
