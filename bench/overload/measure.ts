/** One service, offered more than it can do, under each way of protecting it. */
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { script } from "../commands.ts";
import { startPostgres } from "../postgres.ts";
import { outputOf, Program, withProgram } from "../processes.ts";
import { describeMachine } from "../publish/setup.ts";
import { type Attempt, DEADLINE, Load } from "./load.ts";
import { type Contender, CONTENDERS, LOADS, type Outcome, type OverloadResults } from "./results.ts";
import type { Kind } from "./service.ts";

/** Of each load, the first seconds are left out: until a queue has built up, every contender does well. */
const [SETTLING, MEASURED] = [4, 6];
/** pg's `connectionTimeoutMillis`, and the waiters that under-pressure allows the pool. `--tune` finds them. */
const TUNING: Partial<Record<Kind, number>> = { timeouts: 50, underPressure: 20 };
/** A timeout of a few milliseconds is shorter than a connect, and floods the server with new connections. */
const TUNINGS_TRIED = { timeouts: [25, 50, 100, 200, 300], underPressure: [5, 20, 50] };

interface Setting {
  node: string;
  database: string;
  /** The URL of a server that never answers. */
  upstream: string;
}

async function withSetting<T>(node: string, use: (setting: Setting) => Promise<T>): Promise<T> {
  const postgres = await startPostgres();
  const hung = createServer({ requestTimeout: 0 }).listen(0, "127.0.0.1");
  await once(hung, "listening");
  try {
    return await use({
      node,
      database: postgres.address,
      upstream: `http://127.0.0.1:${(hung.address() as AddressInfo).port}`,
    });
  } finally {
    hung.close().closeAllConnections();
    await postgres.stop();
  }
}

function withService<T>(
  { node, database, upstream }: Setting,
  [kind, tuning = TUNING[kind] ?? 0]: [Kind, number?],
  use: (load: Load, heap: () => Promise<number>) => Promise<T>,
): Promise<T> {
  return withProgram(
    new Program(script("overload/service", kind, database, upstream, tuning)(node)),
    async (service) => {
      const load = new Load(await service.number());
      try {
        await load.capacity(10, 1);
        return await use(load, () => (service.send("\n"), service.number()));
      } finally {
        load.close();
      }
    },
  );
}

const capacityOf = (setting: Setting, kind: Kind): Promise<number> =>
  withService(setting, [kind], (load) => load.capacity(20, MEASURED));

async function from(seconds: number, attempts: Promise<Attempt>[]): Promise<Attempt[]> {
  return (await Promise.all(attempts)).filter(({ at }) => at >= seconds);
}

const inTime = (attempts: Attempt[]): Attempt[] => attempts.filter((each) => each.inTime);
const shareInTime = (attempts: Attempt[]): number => inTime(attempts).length / attempts.length;

async function underLoad(
  load: Load,
  heap: () => Promise<number>,
  capacity: number,
): Promise<Omit<Outcome, "besideHung">> {
  const phases = [];
  for (const times of LOADS) phases.push(await load.offer(times * capacity, SETTLING + MEASURED));
  const before = heap();
  void (await load.offer(LOADS.at(-1)! * capacity, SETTLING + MEASURED));
  const after = heap();
  const afterwards = await from(DEADLINE, await load.offer(capacity / 2, MEASURED));
  const measured = await Promise.all(phases.map((phase) => from(SETTLING, phase)));
  const times = inTime(measured.at(-1)!).map(({ seconds }) => seconds);
  return {
    inTime: measured.map((attempts, index) => shareInTime(attempts) * LOADS[index]!),
    median: times.sort((a, b) => a - b)[times.length >> 1] ?? null,
    afterwards: shareInTime(afterwards),
    heapGrowth: (await after) - (await before),
  };
}

async function besideHung(load: Load, capacity: number): Promise<number> {
  const attempts = await load.offer(capacity / 2, SETTLING + MEASURED, (index) =>
    index % 10 < 3 ? "/quote" : "/orders",
  );
  return shareInTime((await from(SETTLING, attempts)).filter(({ path }) => path === "/orders"));
}

/** Only the first has a short deadline of its own, and none cancels on disconnect: the header alone stops the others. */
async function chain({ node, database }: Setting): Promise<number> {
  const links: Program[] = [];
  try {
    let next = database;
    for (const timeout of [60, 60, DEADLINE]) {
      links.push(new Program(script("overload/link", timeout, next)(node)));
      next = `http://127.0.0.1:${await links.at(-1)!.number()}`;
    }
    const lateness = [];
    for (let round = 0; round < 10; round++) {
      const sent = Date.now();
      await (await fetch(next)).text();
      lateness.push((Math.max(...(await Promise.all(links.map((link) => link.number())))) - sent) / 1000 - DEADLINE);
    }
    // The first round also loads `fetch` in each process.
    return Math.max(...lateness.slice(1));
  } finally {
    await Promise.all(links.map((link) => link.end()));
  }
}

function describe(node: string): string {
  const packages = ["fastify", "drizzle-orm", "pg", "@fastify/under-pressure"].map((name) => {
    const { version } = JSON.parse(readFileSync(`node_modules/${name}/package.json`, "utf8")) as { version: string };
    return `${name} ${version}`;
  });
  const date = new Date().toISOString().slice(0, 10);
  return `Measured ${date}, on ${describeMachine()}: Node ${outputOf(node, "--version")!.slice(1)}, ${packages.join(", ")}.`;
}

export function measureOverload(node: string): Promise<OverloadResults> {
  return withSetting(node, async (setting) => {
    const capacity = await capacityOf(setting, "plain");
    const withTimeout = (await capacityOf(setting, "serveHttp")) / (await capacityOf(setting, "noTimeout"));
    const overall = { setup: describe(node), capacity, withTimeout, chain: await chain(setting) };
    console.log(overall);
    const outcomes = {} as OverloadResults["outcomes"];
    for (const kind of Object.keys(CONTENDERS) as Contender[]) {
      outcomes[kind] = {
        ...(await withService(setting, [kind], (load, heap) => underLoad(load, heap, capacity))),
        besideHung: await withService(setting, [kind], (load) => besideHung(load, capacity)),
      };
      console.log(kind, outcomes[kind]);
    }
    return { ...overall, outcomes };
  });
}

export function tunePeers(node: string): Promise<void> {
  return withSetting(node, async (setting) => {
    const capacity = await capacityOf(setting, "plain");
    for (const [kind, tunings] of Object.entries(TUNINGS_TRIED)) {
      for (const tuning of tunings) {
        const shares = await withService(setting, [kind as Kind, tuning], async (load) => {
          const phases = [];
          for (const times of LOADS) phases.push(await load.offer(times * capacity, 6));
          return Promise.all(phases.map(async (phase, index) => shareInTime(await from(2, phase)) * LOADS[index]!));
        });
        const each = shares.map((share, index) => `${share.toFixed(2)} at ${LOADS[index]}x`);
        console.log(`${kind} ${tuning}: ${each.join(", ")}; in all ${shares.reduce((a, b) => a + b).toFixed(2)}`);
      }
    }
  });
}
