import {
  createTask,
  Event,
  gather,
  getEventLoop,
  Lock,
  mapConcurrent,
  run,
  sleep,
  type Steps,
  StreamReader,
  timeout,
  wait,
} from "asyncio-ts";
import {
  bytesEach,
  CONTENDERS,
  MAP_LIMIT,
  plainAwaits,
  rate,
  report,
  SWITCHES,
  times,
  type Workloads,
} from "../measure.ts";

async function switchAsync(): Promise<void> {
  for (let i = 0; i < SWITCHES; i++) await sleep(0);
}

function* switchGenerator(): Steps<void> {
  for (let i = 0; i < SWITCHES; i++) yield* sleep(0);
}

async function sleeper(): Promise<void> {
  await sleep(3600);
}

function* sleeperGenerator(): Steps<void> {
  yield* sleep(3600);
}

async function parkAndCancel(count: number, work: () => Promise<unknown> | Steps<unknown>): Promise<void> {
  const tasks = times(count, () => createTask(work));
  await sleep(0);
  for (const task of tasks) task.cancel();
  await wait(tasks);
}

const workloads: Workloads = {
  switch: (n) => rate(n * SWITCHES, () => gather(times(n, () => switchAsync))),
  switchGenerators: (n) => rate(n * SWITCHES, () => gather(times(n, () => switchGenerator))),
  spawn: (n) => rate(n, () => gather(times(n, (index) => createTask(async () => index)))),
  cancel: (n) => rate(n, () => parkAndCancel(n, sleeper)),
  cancelGenerators: (n) => rate(n, () => parkAndCancel(n, sleeperGenerator)),
  timeout: (n) =>
    rate(n, async () => {
      for (let i = 0; i < n; i++) await timeout(60, async () => i);
    }),
  lock(n) {
    const lock = new Lock();
    const contend = async (): Promise<void> => {
      for (let i = 0; i < n / CONTENDERS; i++) await lock.hold(async () => await Promise.resolve());
    };
    return rate(n, () => gather(times(CONTENDERS, () => contend)));
  },
  map: (n) =>
    rate(n, () => mapConcurrent(times(n, Number), async (item) => await Promise.resolve(item), { limit: MAP_LIMIT })),
  memory: (n) => bytesEach(n, () => times(n, () => createTask(sleeper))),
  promises: (n) => rate(n, () => plainAwaits(n)),
  timers: (n) =>
    rate(n, async () => {
      const loop = getEventLoop();
      const handles = times(n, (index) => loop.callLater(3600 + ((index * 7919) % 10_007), Number));
      for (const handle of handles) handle.cancel();
    }),
  waiters(n) {
    const event = new Event();
    return rate(n, () => parkAndCancel(n, () => event.wait()));
  },
  trickle: (n) =>
    rate(n, async () => {
      const reader = new StreamReader({ limit: 2 * n });
      const reading = createTask(reader.readUntil("\r\n"));
      const byte = Buffer.from("x");
      await createTask(function* () {
        for (let i = 0; i < n; i++) yield* sleep(0, reader.feedData(byte));
      });
      reader.feedData("\r\n");
      await reading;
    }),
  /** Bytes left for each cancelled one-hour timer. */
  timerLeftovers: (n) =>
    bytesEach(n, () => times(n, () => getEventLoop().callLater("1h", Number)).forEach((handle) => handle.cancel())),
};

/** Another loop costs nothing once V8 has seen it. Other kinds of wait do, since they share the code of a switch. */
async function mixedWork(): Promise<void> {
  const lock = new Lock();
  const reader = new StreamReader();
  await gather([switchGenerator, switchAsync].flatMap((work) => times(500, () => work)));
  for (const work of [sleeper, sleeperGenerator, () => new Event().wait()]) await parkAndCancel(1000, work);
  await mapConcurrent(times(1000, Number), () => timeout(60, () => lock.hold(() => sleep(0))), { limit: MAP_LIMIT });
  await createTask(function* () {
    for (let i = 0; i < 1000; i++) {
      reader.feedData("a line\n");
      yield* reader.readLine();
    }
  });
}

const earlierRuns = Number(process.argv[4] ?? 0);
for (let count = 0; count < earlierRuns; count++) await run(mixedWork);
await run(() => report(workloads));
