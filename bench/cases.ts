import { alone, type Contender, plainCServer, type Load, python, script, underLoad } from "./contenders.ts";
import { httpCases } from "./http/cases.ts";
import { queueCases } from "./queue/cases.ts";

export interface Case {
  id: string;
  title: string;
  /** For a rate, more is better; for the others, less. */
  unit: "rate" | "bytes" | "ms";
  contenders: Record<string, Contender>;
  /** Ours, the peer, and the least ratio wanted, if there is a target. Two figures are for Node 20 and for later. */
  ratios: [ours: string, peer: string, target?: number | [number, number]][];
}

const ours = (workload: string, size: number): Contender => alone(script("tasks/asyncio-ts", workload, size));
const plain = (workload: string, size: number): Contender => alone(script("tasks/node", workload, size));
const peer = (name: string, workload: string, size: number): Contender =>
  alone(script(`tasks/${name}`, workload, size), name);

function everyone(workload: string, size: number): Record<string, Contender> {
  return {
    ours: ours(workload, size),
    Effect: peer("effect", workload, size),
    // It takes over 20 s for 100,000 tasks, so it is given fewer, which favours it.
    Effection: peer("effection", workload, Math.min(size, 5000)),
    CPython: alone(python("asyncio", workload, size)),
    uvloop: alone(python("uvloop", workload, size)),
    floor: plain(`${workload}Floor`, size),
  };
}

function scaling(id: string, title: string, small: Contender, large: Contender): Case {
  return {
    id: `scale-${id}`,
    title,
    unit: "rate",
    contenders: { small, "ten times": large },
    ratios: [["ten times", "small", 0.5]],
  };
}

const ourServer = (load: Load, ...args: string[]): Contender => underLoad(script("servers/asyncio-ts", ...args), load);
const nodeServer = (load: Load, ...args: string[]): Contender => underLoad(script("servers/node", ...args), load);

function echo(id: string, title: string, load: Load, ...variant: string[]): Case {
  const contenders = {
    protocols: ourServer(load, "protocols", ...variant),
    streams: ourServer(load, "streams", ...variant),
    callbacks: nodeServer(load, "callbacks", ...variant),
    "for await": nodeServer(load, "forAwait", ...variant),
  };
  return {
    id,
    title,
    unit: "rate",
    contenders,
    ratios: [
      ["protocols", "callbacks", 0.95],
      ["streams", "for await", 0.95],
    ],
  };
}

function againstPiscina(id: string, title: string, workload: string, size: number): Case {
  const contenders = {
    ours: alone(script("threads/pools", workload, size)),
    piscina: alone(script("threads/pools", workload, size, "piscina"), "piscina"),
  };
  return { id, title, unit: "rate", contenders, ratios: [["ours", "piscina", 0.9]] };
}

const STANDARD: Load = { connections: 100, bytes: 1024 };
const COMPUTE: Load = { connections: 32, bytes: 64, unpinned: true };

export const cases: Case[] = [
  {
    id: "switch",
    title: "Task switch, 1,000 tasks",
    unit: "rate",
    contenders: {
      generators: ours("switchGenerators", 1000),
      ...everyone("switch", 1000),
      setImmediate: plain("switch", 1000),
    },
    ratios: [
      ["generators", "Effect", 4],
      ["generators", "uvloop", 3],
      ["ours", "Effect", [1, 2]],
      ["ours", "CPython", 1.5],
    ],
  },
  {
    id: "spawn",
    title: "Create and join 100,000 async tasks",
    unit: "rate",
    contenders: { ...everyone("spawn", 100_000), promises: plain("spawn", 100_000) },
    ratios: [
      ["ours", "Effect", 1],
      ["ours", "CPython", 3],
    ],
  },
  {
    id: "cancel",
    title: "Put 20,000 tasks to sleep and cancel them",
    unit: "rate",
    contenders: { ...everyone("cancel", 20_000), AbortController: plain("cancel", 20_000) },
    ratios: [
      ["ours", "Effect", 2],
      ["ours", "AbortController", 8],
      ["floor", "Effect"],
      ["floor", "AbortController"],
    ],
  },
  {
    id: "timeout",
    title: "A timeout that does not fire",
    unit: "rate",
    contenders: {
      ours: ours("timeout", 10_000),
      "AbortSignal.timeout": plain("timeout", 10_000),
      Effect: peer("effect", "timeout", 10_000),
      floor: plain("bodyFloor", 10_000),
    },
    ratios: [
      ["ours", "AbortSignal.timeout", 3],
      ["floor", "AbortSignal.timeout"],
    ],
  },
  {
    id: "lock",
    title: "A lock with 100 contenders",
    unit: "rate",
    contenders: {
      ours: ours("lock", 10_000),
      "async-mutex": peer("async-mutex", "lock", 10_000),
      Effect: peer("effect", "lock", 10_000),
    },
    ratios: [["ours", "async-mutex", 2]],
  },
  {
    id: "map",
    title: "mapConcurrent, 100,000 items, 16 at once",
    unit: "rate",
    contenders: {
      ours: ours("map", 100_000),
      "p-limit": peer("p-limit", "map", 100_000),
      Effect: peer("effect", "map", 100_000),
    },
    ratios: [["ours", "p-limit", 1.5]],
  },
  {
    id: "memory",
    title: "Heap of a sleeping async task",
    unit: "bytes",
    contenders: {
      ours: ours("memory", 50_000),
      Effect: peer("effect", "memory", 50_000),
      Effection: peer("effection", "memory", 5000),
      AbortController: plain("memory", 50_000),
      floor: plain("memoryFloor", 50_000),
    },
    ratios: [["ours", "Effect", 1]],
  },
  {
    id: "leftovers",
    title: "Heap left by each of a million cancelled timers",
    unit: "bytes",
    contenders: { ours: ours("timerLeftovers", 1e6) },
    ratios: [],
  },
  {
    id: "promises",
    title: "Unrelated awaits, with the library in use",
    unit: "rate",
    contenders: { with: ours("promises", 100_000), without: plain("promises", 100_000) },
    ratios: [["with", "without"]],
  },
  {
    id: "import",
    title: "Importing the package (target: under 20 ms more)",
    unit: "ms",
    contenders: { ours: alone(script("tasks/import", "package")), "empty module": alone(script("tasks/import")) },
    ratios: [],
  },
  {
    id: "echo",
    title: "Echo, 100 connections, 1 KiB",
    unit: "rate",
    contenders: {
      ...echo("", "", STANDARD).contenders,
      generators: ourServer(STANDARD, "generators"),
      "epoll protocols": ourServer(STANDARD, "protocols", "epoll"),
      "portable protocols": ourServer(STANDARD, "protocols", "node"),
      "portable streams": ourServer(STANDARD, "streams", "node"),
      uvloop: underLoad(python("uvloop", "protocols"), STANDARD),
      "uvloop streams": underLoad(python("uvloop", "streams"), STANDARD),
      "plain C": underLoad(plainCServer, STANDARD),
      "CPython streams": underLoad(python("asyncio", "streams"), STANDARD),
    },
    ratios: [
      ["protocols", "callbacks", 2.5],
      ["protocols", "uvloop", 1.2],
      ["streams", "for await", 2.5],
      ["streams", "uvloop streams", 1.5],
      ["protocols", "plain C"],
      ["epoll protocols", "callbacks"],
      ["portable protocols", "callbacks", 0.95],
      ["portable streams", "for await", 0.95],
    ],
  },
  echo("echo-one", "Echo, one connection", { connections: 1, bytes: 1024 }),
  echo("echo-large", "Echo, 10 connections, 100 KiB", { connections: 10, bytes: 102_400 }),
  echo("echo-tls", "Echo over TLS, 100 connections, 1 KiB", { ...STANDARD, mode: "tls" }, "tls"),
  echo("echo-connect", "Connect, one echo, close", { connections: 20, bytes: 64, mode: "reconnect" }),
  ...httpCases,
  againstPiscina("thread-trip", "A small job's round trip", "roundTrip", 1000),
  againstPiscina("thread-many", "Small jobs on 2 threads", "throughput", 5000),
  {
    id: "thread-cpu",
    title: "CPU-bound jobs",
    unit: "rate",
    contenders: {
      "2 threads": alone(script("threads/pools", "cpu", 2)),
      "1 thread": alone(script("threads/pools", "cpu", 1)),
    },
    ratios: [["2 threads", "1 thread", 1.7]],
  },
  {
    id: "thread-serve",
    title: "A server with 1 ms of CPU a request",
    unit: "rate",
    contenders: { "LoopPool of 2": ourServer(COMPUTE, "computePool"), "one loop": ourServer(COMPUTE, "compute") },
    ratios: [["LoopPool of 2", "one loop", 1.6]],
  },
  ...queueCases,
  {
    id: "simulation",
    title: "1,000 runs of three hosts with intercept; the target is 100/s",
    unit: "rate",
    contenders: {
      "node:http": alone(script("simulation/three-hosts", "plain", 1000)),
      Express: alone(script("simulation/three-hosts", "express", 1000)),
      Fastify: alone(script("simulation/three-hosts", "fastify", 1000)),
    },
    ratios: [],
  },
  scaling("tasks", "100,000 and a million tasks", ours("spawn", 1e5), ours("spawn", 1e6)),
  scaling("timers", "100,000 and a million timers", ours("timers", 1e5), ours("timers", 1e6)),
  scaling("waiters", "100,000 and a million cancelled waiters", ours("waiters", 1e5), ours("waiters", 1e6)),
  scaling("trickle", "readUntil fed 100,000 and a million single bytes", ours("trickle", 1e5), ours("trickle", 1e6)),
  scaling(
    "connections",
    "1,000 and 10,000 connections",
    ourServer({ connections: 1000, bytes: 1024 }, "streams"),
    ourServer({ connections: 10_000, bytes: 1024 }, "streams"),
  ),
];
