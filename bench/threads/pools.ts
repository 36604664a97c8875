import { rate, report, times } from "../measure.ts";
import type { compute } from "./jobs.ts";

type Submit = (value: number) => Promise<number>;
type MakePool = (threads: number, exportName: string) => Submit;

const jobs = new URL("./jobs.js", import.meta.url);

async function ours(): Promise<MakePool> {
  const { getEventLoop, threadFunction, ThreadPoolExecutor } = await import("asyncio-ts");
  return (maxWorkers, name) => {
    const [pool, job] = [new ThreadPoolExecutor({ maxWorkers }), threadFunction<typeof compute>(jobs, name)];
    return (value) => getEventLoop().runInExecutor(pool, job, value);
  };
}

async function piscina(): Promise<MakePool> {
  const { Piscina } = await import("piscina");
  return (threads, name) => {
    const pool = new Piscina<number, number>({ filename: jobs.href, name, minThreads: threads, maxThreads: threads });
    return (value) => pool.run(value);
  };
}

const makePool = await (process.argv[4] === "piscina" ? piscina() : ours());

async function warm(threads: number, name: string): Promise<Submit> {
  const submit = makePool(threads, name);
  await Promise.all(times(8, submit));
  return submit;
}

await report({
  async roundTrip(n) {
    const submit = await warm(1, "increment");
    return rate(n, async () => {
      for (let done = 0; done < n;) done = await submit(done);
    });
  },
  async throughput(n) {
    const submit = await warm(2, "increment");
    return rate(n, () => Promise.all(times(n, submit)));
  },
  async cpu(threads) {
    const submit = await warm(threads, "compute");
    return rate(8, () => Promise.all(times(8, () => submit(4_000_000))));
  },
});
