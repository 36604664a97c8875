import type { Case, Contender, Figure, Pace } from "../case.ts";
import { python, script } from "../commands.ts";
import { alone, oneShot } from "../contenders.ts";

const PACE: Pace = { warmUp: 1, slice: 0.2, rounds: 5 };
const ONCE: Pace = { warmUp: 0, slice: 0, rounds: 1 };
const EARLIER_RUNS = 5;

const timed = (file: string, ...args: (string | number)[]): Contender => alone(script(`tasks/${file}`, ...args));
const counted = (file: string, ...args: (string | number)[]): Contender => oneShot(script(`tasks/${file}`, ...args));

function everyone(workload: string, size: number): Case["contenders"] {
  return {
    Effect: timed("effect", workload, size),
    ours: timed("asyncio-ts", workload, size),
    CPython: alone(python("asyncio", workload, size)),
    uvloop: alone(python("uvloop", workload, size)),
    // It takes over 20 s for 100,000 tasks, so it is given fewer, which favours it.
    Effection: timed("effection", workload, Math.min(size, 5000)),
    floor: timed("node", `${workload}Floor`, size),
  };
}

function row(label: string, ours: string, peer: string, target?: Figure["target"], peerLabel = peer): Figure {
  return { ours, peer, target, row: ["tasks", label, peerLabel] };
}

export const taskCases: Case[] = [
  {
    id: "switch",
    title: "Task switch, 1,000 tasks",
    unit: "rate",
    // Both sides take most of a second to reach their speed, and some processes settle on a lower one.
    pace: { warmUp: 1.2, slice: 0.15, rounds: 3, starts: 2 },
    contenders: {
      "after several runs": timed("asyncio-ts", "switchGenerators", 1000, EARLIER_RUNS),
      generators: timed("asyncio-ts", "switchGenerators", 1000),
      ...everyone("switch", 1000),
      setImmediate: timed("node", "switch", 1000),
    },
    figures: [
      row("Task switch, generators", "generators", "Effect", 4),
      row(
        `The same after ${EARLIER_RUNS} calls of \`run()\` with other kinds of wait`,
        "after several runs",
        "Effect",
        4,
      ),
      row("Task switch, generators", "generators", "uvloop", 3),
      row("Task switch, async functions", "ours", "Effect", [1, 2]),
      row("Task switch, async functions", "ours", "CPython", 1.5),
      { ours: "generators", peer: "Effection" },
    ],
  },
  {
    id: "spawn",
    title: "Create and join 100,000 async tasks",
    unit: "rate",
    pace: PACE,
    contenders: { ...everyone("spawn", 100_000), promises: timed("node", "spawn", 100_000) },
    figures: [row("Create and join tasks", "ours", "Effect", 1), row("Create and join tasks", "ours", "CPython", 3)],
  },
  {
    id: "cancel",
    title: "Put 20,000 tasks to sleep and cancel them",
    unit: "rate",
    pace: PACE,
    contenders: {
      generators: timed("asyncio-ts", "cancelGenerators", 20_000),
      ...everyone("cancel", 20_000),
      AbortController: timed("node", "cancel", 20_000),
    },
    figures: [
      row("Sleep and cancel, generators", "generators", "Effect", 1.5),
      row("Sleep and cancel, async functions", "ours", "AbortController", 3),
      row("Sleep and cancel, async functions", "ours", "Effect"),
      { ours: "floor", peer: "Effect" },
      { ours: "floor", peer: "AbortController" },
    ],
  },
  {
    id: "timeout",
    title: "A timeout that does not fire",
    unit: "rate",
    pace: PACE,
    contenders: {
      ours: timed("asyncio-ts", "timeout", 10_000),
      "AbortSignal.timeout": timed("node", "timeout", 10_000),
      Effect: timed("effect", "timeout", 10_000),
      floor: timed("node", "bodyFloor", 10_000),
    },
    figures: [
      row("A timeout that does not fire", "ours", "AbortSignal.timeout", 3, "`AbortSignal.timeout`"),
      { ours: "floor", peer: "AbortSignal.timeout" },
    ],
  },
  {
    id: "lock",
    title: "A lock with 100 contenders",
    unit: "rate",
    pace: PACE,
    contenders: {
      ours: timed("asyncio-ts", "lock", 10_000),
      "async-mutex": timed("async-mutex", "lock", 10_000),
      Effect: timed("effect", "lock", 10_000),
    },
    figures: [row("Contended lock", "ours", "async-mutex", 2)],
  },
  {
    id: "map",
    title: "mapConcurrent, 100,000 items, 16 at once",
    unit: "rate",
    pace: PACE,
    contenders: {
      "p-limit": timed("p-limit", "map", 100_000),
      ours: timed("asyncio-ts", "map", 100_000),
      Effect: timed("effect", "map", 100_000),
    },
    figures: [
      row("`mapConcurrent`", "ours", "p-limit", 2),
      row("`mapConcurrent`", "ours", "Effect", [undefined, 1], "Effect's `forEach`"),
    ],
  },
  {
    id: "memory",
    title: "Heap of a sleeping async task",
    unit: "bytes",
    pace: ONCE,
    contenders: {
      ours: counted("asyncio-ts", "memory", 50_000),
      Effect: counted("effect", "memory", 50_000),
      Effection: counted("effection", "memory", 5000),
      AbortController: counted("node", "memory", 50_000),
      floor: counted("node", "memoryFloor", 50_000),
    },
    figures: [
      { ours: "ours", row: ["costs", "Heap of a sleeping async task"] },
      { ours: "floor", row: ["costs", "The same with no scheduler at all"] },
      { ours: "ours", peer: "Effect", target: 1, row: ["costs", "Sleeping tasks that fit in a heap, against Effect"] },
    ],
  },
  {
    id: "leftovers",
    title: "Heap left by each of a million cancelled timers",
    unit: "bytes",
    pace: ONCE,
    contenders: { ours: counted("asyncio-ts", "timerLeftovers", 1e6) },
    figures: [{ ours: "ours", row: ["costs", "Heap left by each of a million cancelled timers"] }],
  },
  {
    id: "import",
    title: "Importing the package",
    unit: "ms",
    pace: { ...ONCE, rounds: 7 },
    contenders: { ours: counted("import", "package"), "empty module": counted("import") },
    figures: [
      {
        ours: "ours",
        peer: "empty module",
        by: "difference",
        target: 20,
        row: ["costs", "Importing the package, over an empty module"],
      },
    ],
  },
  {
    id: "promises",
    title: "Unrelated awaits, with the library in use",
    unit: "rate",
    pace: { warmUp: 0.5, slice: 0.1, rounds: 5 },
    contenders: { with: timed("asyncio-ts", "promises", 100_000), without: timed("node", "promises", 100_000) },
    figures: [{ ours: "with", peer: "without", row: ["costs", "Speed of unrelated `await`s, against no library"] }],
  },
];

function scaling(id: string, title: string, workload: string, row?: Figure["row"]): Case {
  return {
    id: `scale-${id}`,
    title,
    unit: "rate",
    pace: { warmUp: 0.5, slice: 0.5, rounds: 3 },
    contenders: { small: timed("asyncio-ts", workload, 1e5), "ten times": timed("asyncio-ts", workload, 1e6) },
    figures: [{ ours: "ten times", peer: "small", target: 0.5, row }],
  };
}

export const scalingCases: Case[] = [
  scaling("tasks", "100,000 and a million tasks", "spawn", ["tasks", "A million tasks", "100,000"]),
  scaling("timers", "100,000 and a million timers", "timers"),
  scaling("waiters", "100,000 and a million cancelled waiters", "waiters"),
  scaling("trickle", "readUntil fed 100,000 and a million single bytes", "trickle"),
];
