import assert from "node:assert/strict";
import * as aio from "asyncio-ts";
import { depthOf } from "../fixtures/jobs/awkward.js";
import { awkward } from "../support/jobs.js";
import { using } from "../support/net.js";
import { script } from "../support/programs.js";
import { assertPrinted, endParent, killThreads, PARENT_ENDINGS, WITH_JOBS } from "../support/thread-programs.js";

const { gather, mapConcurrent, wrapFuture } = aio;

const rounds = (most, scale) => [...Array(Math.ceil(most * scale)).keys()];

/** The two kinds make 1,000 kills on each driver. */
const killing = (kind) => async (scale) => {
  const count = rounds(500, scale).length;
  await killThreads(kind, count);
  return `${count} threads ended at random moments`;
};

async function orphans(scale) {
  const endings = Object.values(PARENT_ENDINGS);
  const end = (round) =>
    endParent(endings[round % endings.length], {
      underRun: round % 2 === 0,
      busyJob: round % 3 === 0 ? "tellChildAndSpin" : "tellPidAndSpin",
    });
  const ended = await mapConcurrent(rounds(30, scale), end, { limit: 2 });
  return `${ended.length} busy pool processes, or their children, ended with their parents`;
}

async function output(scale) {
  const print = async (round) => {
    const Pool = round % 2 === 0 ? "ThreadPoolExecutor" : "ProcessPoolExecutor";
    const program = `${WITH_JOBS}
      const main = () => aio.wrapFuture(new aio.${Pool}().submit(job("print"), 5000));
      await ${round % 4 < 2 ? "main()" : "aio.run(main)"};`;
    assertPrinted(await script(program).ended, 5000);
  };
  const programs = await mapConcurrent(rounds(40, scale), print, { limit: 2 });
  return `${programs.length} programs printed all of their job's output`;
}

/** Results that cannot be read and errors that cannot be cloned, among jobs that must not notice. */
async function awkwardValues(scale) {
  const mix = (call) => async (round) => {
    const [deep, error, shallow] = await gather(
      [call(awkward("nested"), 3000), call(awkward("failRichly")), call(awkward("nested"), round % 100)],
      { returnExceptions: true },
    );
    assert.ok(deep instanceof TypeError || depthOf(deep) === 3000);
    assert.deepEqual([error.response.status, depthOf(shallow)], [503, round % 100]);
  };
  const each = rounds(500, scale);
  for (const Pool of [aio.ThreadPoolExecutor, aio.ProcessPoolExecutor, aio.LoopPool]) {
    await using(new Pool(), (pool) => {
      const call = (...job) =>
        pool instanceof aio.LoopPool ? pool.createTask(...job) : wrapFuture(pool.submit(...job));
      return mapConcurrent(each, mix(call), { limit: 8 });
    });
  }
  return `${9 * each.length} jobs, two in three awkward`;
}

export const scenarios = {
  "killed-workers": { play: killing("worker") },
  "killed-pool-threads": { play: killing("pool") },
  "pool-parents-die": { play: orphans },
  "job-output": { play: output },
  "awkward-values": { play: awkwardValues },
};
