// Each test waits out a lock of 10 s, so each looks at several things.
import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { BrokenExecutorError, gather } from "asyncio-ts";
import { diary, eventually, fleetTest, outageTest } from "../support/fleet.js";
import { thrownBy } from "../support/harness.js";
import { startRelay } from "../support/redis.js";

fleetTest("when the only worker is killed its job fails within 15 s, and one with attempts waits", async (fleet) => {
  const worker = await fleet.worker({ flags: ["--concurrency", "3"] });
  const [once, twice] = [fleet.executor(), fleet.executor({ attempts: 2 })];
  const [lost, retried, cancelled] = [diary(), diary(), diary()];
  const jobs = [
    once.call("untilReleased", lost.file),
    twice.call("untilReleased", retried.file),
    twice.call("untilCancelled", cancelled.file),
  ];
  await gather([lost, retried, cancelled].map((log) => log.has("began")));
  const killedAt = performance.now();
  await worker.kill();
  jobs[2].cancel();
  const error = await thrownBy(jobs[0]);
  assert.ok(performance.now() - killedAt < 15_000);
  assert.ok(error instanceof BrokenExecutorError);
  assert.match(error.message, /^the job untilReleased did not finish: its worker died.*give attempts/);

  await eventually(async () => (await fleet.jobKeys()).length === 1);
  writeFileSync(`${retried.file}.go`, "");
  const next = await fleet.worker();
  assert.equal(await jobs[1], next.child.pid);
  assert.deepEqual(
    [lost, retried, cancelled].map((log) => log.words()),
    [["began"], ["began", "began", "ended"], ["began"]],
  );
});

fleetTest("a worker that is cut off loses its job and cancels it; a long job elsewhere is safe", async (fleet) => {
  const relay = fleet.own(await startRelay(fleet.redis));
  const [{ call }, lost, long] = [fleet.executor(), diary(), diary()];
  await fleet.worker({ flags: ["--threads", "1"] });
  const blocking = call("blockUntilReleased", long.file);
  await long.has("began");
  const cutOff = await fleet.worker({ url: relay.url });
  const job = call("untilCancelled", lost.file);
  await lost.has("began");
  await fleet.worker(); // It is offered the stalled job, and must refuse it.
  relay.cut();
  await assert.rejects(job, BrokenExecutorError);
  await cutOff.saw(/Redis has been away for 5 s/);
  relay.mend();
  await lost.has("cleaned");
  writeFileSync(`${long.file}.go`, "");
  assert.deepEqual([await blocking, lost.words(), long.words()], ["released", ["began", "cleaned"], ["began"]]);
});

outageTest(
  "a caller that was away while its job's worker died hears of it, though the event is gone",
  async (fleet) => {
    const relay = fleet.own(await startRelay(fleet.redis));
    const worker = await fleet.worker({ flags: ["--concurrency", "2"] });
    const [once, twice] = [1, 2].map((attempts) => fleet.executor({ connection: relay.connection, attempts }));
    const [lost, retried] = [diary(), diary()];
    const jobs = [once.call("untilReleased", lost.file), twice.call("untilReleased", retried.file, "again")];
    await gather([lost.has("began"), retried.has("began")]);
    relay.cut();
    await worker.kill();
    const queued = fleet.executor().call("add", 1, 1); // Its caller runs the check for stalled jobs.
    await fleet.look(async (_, client) => {
      await client.del(...(await client.keys("*:lock"))); // They would run out in 10 s.
      await eventually(async () => (await client.llen("bull:jobs:active")) === 0);
      await client.call("XTRIM", "bull:jobs:events", "MAXLEN", 0);
    });
    relay.mend();
    await assert.rejects(jobs[0], { name: "BrokenExecutorError", message: /its worker died/ });
    writeFileSync(`${retried.file}.go`, "");
    await fleet.worker();
    assert.deepEqual([await jobs[1], await queued, lost.words()], ["again", 2, ["began"]]);
  },
);

fleetTest("a worker's thread that dies uses up an attempt, and a job that throws is not run again", async (fleet) => {
  await fleet.worker({ flags: ["--threads", "1"] });
  const [once, twice, log] = [fleet.executor(), fleet.executor({ attempts: 2 }), diary()];
  const broken = { name: "BrokenExecutorError", message: "the job exit did not finish: the worker exited with code 3" };
  await assert.rejects(once.call("exit"), broken);
  await assert.rejects(twice.call("exit"), broken);
  assert.equal(await twice.call("dieOnce", diary().file), "survived");
  await assert.rejects(twice.call("noteAndFail", log.file), { message: "once" });
  assert.deepEqual(log.words(), ["ran"]);
});
