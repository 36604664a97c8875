import { createTask } from "asyncio-ts";
import { executorContract } from "../support/executor-contract.js";
import { withFleet } from "../support/fleet.js";
import { needsRedis } from "../support/redis.js";

const module = "test/fixtures/jobs/jobs.js";

/** Replacing a worker that dies is the work of whatever started it. */
function withExecutor(workers, body) {
  return withFleet(async (fleet) => {
    const started = await Promise.all(Array.from({ length: workers }, () => fleet.worker({ module })));
    for (const { ended } of started)
      void ended.then(({ code }) => code === 3 && createTask(() => fleet.worker({ module })));
    await body(fleet.executor());
  });
}

executorContract("BullMQExecutor", withExecutor, {
  ...needsRedis,
  missing: [/no job 'missing'; it has add/, /no job 'notAFunction'/, /^default$/],
  exited: /^the job exit did not finish: its worker died/,
  nap: 0.5,
});
