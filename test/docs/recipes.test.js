// The manual's modules that print nothing, used as a reader would.
import assert from "node:assert/strict";
import { setTimeout as delay } from "node:timers/promises";
import { pathToFileURL } from "node:url";
import { MeterProvider, MetricReader } from "@opentelemetry/sdk-metrics";
import { createTask, Limiter, sleep, timeout, timeRemaining, wait } from "asyncio-ts";
import { instrument } from "asyncio-ts/instrument";
import { get, underServeHttp } from "../http/serving.js";
import { loopTest, thrownBy } from "../support/harness.js";
import { compiled } from "./compiled.js";

const recipe = (name) => import(pathToFileURL(compiled(name)));
const [limits, { countOverload }] = await Promise.all([recipe("limits"), recipe("overloadMetrics")]);

loopTest("the timeout function gives each route its limit", () =>
  underServeHttp(
    (_request, response) => response.end(`${Math.ceil(timeRemaining() / 10) * 10}`),
    { timeout: limits.timeout },
    async ({ dial }) => {
      const answers = await dial(get("/events"), get("/reports/7"), get("/")).answered(3);
      assert.deepEqual(answers.slice(0, 2), ["200 Infinity", "200 30"]);
      assert.match(answers[2], /^200 1?0$/);
    },
  ),
);

class Reader extends MetricReader {
  async onForceFlush() {}
  async onShutdown() {}
}

loopTest("the OpenTelemetry recipe counts deadlines, calls and waiters", async () => {
  const reader = new Reader();
  countOverload(new MeterProvider({ readers: [reader] }).getMeter("test"));
  const instrumented = instrument();
  await thrownBy(timeout("5ms", () => delay(1e6), { name: "report" }));
  instrumented.dispose();
  const limiter = new Limiter(1, { maxWaiting: 0 });
  const holder = createTask(
    limiter.hold(() => sleep(Infinity)),
    { eagerStart: true },
  );
  for (let count = 0; count < 2; count++) await thrownBy(limiter.hold(() => {}));
  holder.cancel();
  await wait([holder]);

  const { metrics } = (await reader.collect()).resourceMetrics.scopeMetrics[0];
  const counts = metrics.map(({ descriptor, dataPoints: [{ value, attributes }] }) => [
    descriptor.name,
    value,
    attributes,
  ]);
  assert.deepEqual(counts, [
    ["deadlines.expired", 1, { name: "report" }],
    ["calls.cancelled", 1, { call: "the sleep", outcome: "stopped" }],
    ["waiters.rejected", 2, { queue: "Limiter", reason: "full" }],
  ]);
});
