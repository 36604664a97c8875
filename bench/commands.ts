/** The command line of each kind of contender. */
import { Missing } from "./case.ts";
import { once, succeeds } from "./processes.ts";

/** Takes the path of Node. Throws `Missing` if it cannot be run here. */
export type Command = (node: string) => string[];

export const BUN = "build/bun/node_modules/.bin/bun";
export const PYTHONS = {
  asyncio: once(() => ["python3.13", "python3", "/usr/bin/python3"].find((each) => succeeds(each, "--version"))),
  uvloop: once(() => ["python3", "/usr/bin/python3"].find((each) => succeeds(each, "-c", "import uvloop"))),
};

export function need(isThere: boolean, what: string): void {
  if (!isThere) throw new Missing(what);
}

export function script(file: string, ...args: (string | number)[]): Command {
  return (node) => [node, "--expose-gc", `build/bench/${file}.js`, ...args.map(String)];
}

export function python(loop: keyof typeof PYTHONS, ...args: (string | number)[]): Command {
  return () => {
    need(PYTHONS[loop]() !== undefined, `Python with ${loop}`);
    return [PYTHONS[loop]()!, "bench/peer.py", loop, ...args.map(String)];
  };
}

export const plainCServer: Command = once(() => {
  const program = "build/bench/plain-server";
  need(succeeds("cc", "-O2", "bench/servers/plain-server.c", "-o", program), "a C compiler on Linux");
  return [program];
});

/** Bun is large, so it is installed only when it is first measured. */
export const bunServer: Command = once(() => {
  if (!succeeds(BUN, "--version")) succeeds("npm", "install", "--no-save", "--prefix", "build/bun", "bun@1");
  need(succeeds(BUN, "--version"), "the npm package bun");
  return [BUN, "build/bench/http/bun.js"];
});

export function redisServer(...options: string[]): string[] {
  need(succeeds("redis-server", "--version"), "redis-server");
  return ["redis-server", "--save", "", ...options];
}
export const REDIS_IS_READY = /ready to accept/i;

/** Left to itself, glibc makes large bodies up to three times slower in some processes, by what they happened to load. */
export function withSteadyMalloc(command: Command): Command {
  return (node) => ["env", "MALLOC_TRIM_THRESHOLD_=268435456", "MALLOC_MMAP_THRESHOLD_=4194304", ...command(node)];
}
