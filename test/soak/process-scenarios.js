import assert from "node:assert/strict";
import * as aio from "asyncio-ts";
import { children, survivorsOf } from "../support/processes.js";
import { script } from "../support/programs.js";

const { mapConcurrent, ProcessError, runProcess, timeout, TimeoutError } = aio;

const range = (count) => Array.from({ length: Math.ceil(count) }, (_, i) => i);
const shell = (command, options) => runProcess("sh", ["-c", command], { grace: "5ms", ...options });
const cutShort = (i, work) => assert.rejects(timeout((i % 13) / 1000, work), TimeoutError);

/** Each is given the number of its run, which moves the moment of a cancellation. */
const endings = [
  async (i) => assert.equal((await runProcess("cat", [], { input: `${i}` })).stdout, `${i}`),
  (i) => assert.rejects(shell(`echo ${i} >&2; exit 3`), { returnCode: 3, stderr: `${i}\n` }),
  () => assert.rejects(shell("kill -9 $$", { input: Buffer.alloc(200_000) }), { returnCode: -9 }),
  () => assert.rejects(runProcess("yes", [], { maxOutput: 100_000 }), ProcessError),
  () => assert.rejects(runProcess("/no/such/program", [], { input: "x" }), { code: "ENOENT" }),
  (i) => cutShort(i, runProcess("sleep", ["60"], { input: Buffer.alloc(200_000) })),
  (i) => cutShort(i, shell("trap '' TERM; exec sleep 60")),
  (i) => cutShort(i, shell("sleep 60 & wait", { processGroup: true })),
];

async function childrenEndBadly(scale) {
  const runs = range(Math.max(600 * scale, endings.length));
  await mapConcurrent(runs, (i) => endings[i % endings.length](i), { limit: 16 });
  assert.equal(children(), "");
  return `${runs.length} children that fail, flood or are cancelled`;
}

/** Starts children without pause, and says the id of each from inside it, so that none goes unseen. */
const BUSY_PARENT = `
  process.on("SIGUSR2", () => process.exit()).on("SIGALRM", () => { throw new Error("bug"); });
  await aio.run(async () => {
    for (let i = 0; ; i++) {
      try {
        await aio.createSubprocessShell("echo child $$; exec sleep 60 >&- 2>&-", { processGroup: i % 2 === 0 });
        await aio.sleep(i < 50 ? "1ms" : 60);
      } catch {
        console.log("refused");
      }
    }
  });`;

const deaths = [["SIGUSR2"], ["SIGALRM"], ["SIGHUP"], ["SIGINT", "SIGINT"]];

async function parentsDie(scale) {
  const runs = range(Math.max(16 * scale, deaths.length));
  let seen = 0;
  for (const i of runs) {
    const { child, saw, ended } = script(BUSY_PARENT);
    await saw(/child/);
    await aio.sleep((i % 7) / 100);
    for (const [index, signal] of deaths[i % deaths.length].entries()) {
      if (index > 0) await saw(/refused/);
      child.kill(signal);
    }
    const pids = [...(await ended).stdout.matchAll(/child (\d+)/g)].map((match) => Number(match[1]));
    assert.deepEqual(await survivorsOf(pids), []);
    seen += pids.length;
  }
  return `${runs.length} parents died, and none of their ${seen} children outlived them`;
}

export const scenarios = {
  "children-end-badly": { play: childrenEndBadly },
  "parents-die": { play: parentsDie },
};
