// Checked by the compiler against the built declarations, and never run.
import * as aio from "asyncio-ts";
import { formatTaskTree } from "asyncio-ts/inspect";
import { explore, simulate } from "asyncio-ts/testing";

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
/** Compiles only if the value has exactly this type; `any` does not pass. */
declare function exactly<Expected>(): <Actual>(
  value: Actual,
  ...proof: Same<Actual, Expected> extends true ? [] : [never]
) => void;

declare const numberAsync: () => Promise<number>;
declare const stringSteps: () => aio.Steps<string>;
declare const future: aio.Future<boolean>;
declare const promise: Promise<Date>;
const { asCompleted, createTask, gather, race, sleep, taskGroup, timeout, waitFor } = aio;

export async function asyncStyle(lock: aio.Lock, queue: aio.Queue<bigint>): Promise<void> {
  exactly<aio.Task<number>>()(createTask(numberAsync));
  exactly<aio.Task<string>>()(createTask(stringSteps));
  exactly<aio.Task<string>>()(createTask(stringSteps()));
  exactly<aio.Task<number>>()(createTask(() => 1 + 1));
  exactly<aio.Task<bigint>>()(createTask(queue.get()));
  exactly<aio.Task<bigint>>()(createTask(() => queue.get()));
  exactly<aio.Task<boolean>>()(createTask(() => future));
  exactly<number>()(await aio.run(numberAsync));
  exactly<string>()(
    await aio.run(function* () {
      return yield* stringSteps();
    }),
  );
  exactly<number | undefined>()(await timeout("2s", async (control) => control.when()));
  exactly<string>()(await aio.timeoutAt(1, stringSteps));
  exactly<number>()(await taskGroup(async (group) => await group.createTask(numberAsync)));
  exactly<number>()(await taskGroup((group) => group.start<number>(async (ready) => ready(1))));
  exactly<string>()(await lock.hold(stringSteps));
  exactly<number>()(await aio.uncancellable(numberAsync));
  exactly<Date>()(await aio.cancellable(promise));
  exactly<[number, string, boolean, Date, bigint]>()(
    await gather([numberAsync, stringSteps, future, promise, queue.get()]),
  );
  exactly<[number | Error, boolean | Error]>()(await gather([numberAsync, future], { returnExceptions: true }));
  exactly<number[]>()(await gather([1, 2].map(() => numberAsync)));
  exactly<boolean[]>()(await gather(new Set([future])));
  exactly<number | string | Date>()(await race([numberAsync, stringSteps, promise]));
  exactly<bigint>()(await waitFor(queue.get(), 1));
  exactly<Date>()(await waitFor(promise, null));
  exactly<string>()(await aio.shield(stringSteps));
  exactly<aio.Future<Date>>()(aio.ensureFuture(promise));
  exactly<aio.Task<number>>()(aio.ensureFuture(createTask(numberAsync)));
  exactly<Set<aio.Task<number>>>()((await aio.wait([createTask(numberAsync)])).done);
  for (const next of asCompleted([numberAsync])) exactly<number>()(await next);
  for await (const done of asCompleted([createTask(numberAsync)])) exactly<number>()(done.result());
  for await (const item of queue) exactly<bigint>()(item);
  exactly<string[]>()(await aio.mapConcurrent([1], async (item) => item.toFixed(), { limit: 1 }));
  exactly<bigint[]>()(
    await aio.mapConcurrent(
      queue,
      function* (item) {
        return yield* sleep(1, item);
      },
      { limit: 1 },
    ),
  );
  exactly<number>()(await simulate(({ random }) => random()));
  await explore(({ network }) => network.host("a").start(numberAsync));
  exactly<string>()(formatTaskTree());
  exactly<[boolean, bigint]>()(await Promise.all([future, queue.get()]));
  const assignable: Promise<unknown>[] = [future, queue.get(), createTask(numberAsync)];
  await Promise.all(assignable);
  using _held = await lock.acquire();
}

export function* generatorStyle(lock: aio.Lock): aio.Steps<void> {
  const double = aio.coroutine(function* (value: number) {
    return (yield* sleep(1, value)) * 2;
  });
  exactly<(this: unknown, value: number) => aio.Coroutine<number>>()(double);
  exactly<number>()(yield* double(1));
  exactly<boolean>()(yield* future);
  exactly<number>()(yield* createTask(numberAsync));
  exactly<string>()(
    yield* timeout(1, function* () {
      return yield* stringSteps();
    }),
  );
  exactly<number>()(
    yield* taskGroup(function* (group) {
      return yield* group.createTask(numberAsync);
    }),
  );
  exactly<[number, string]>()(yield* gather([double(1), stringSteps()]));
  exactly<number | boolean>()(yield* race([double(1), future]));
  exactly<string>()(yield* waitFor(stringSteps, 1));
  exactly<number>()(yield* aio.shield(double(1)));
  exactly<Set<aio.Future<boolean>>>()((yield* aio.wait([future])).pending);
  exactly<number>()(yield* lock.hold(numberAsync));
  exactly<number[]>()(yield* aio.mapConcurrent([1], double, { limit: 1 }));
  exactly<Date>()(yield* aio.cancellable(promise));
}

export async function inputAndOutput(loop: aio.EventLoop): Promise<void> {
  await using child = await aio.createSubprocessExec("ls", [], { stdout: aio.PIPE });
  exactly<aio.StreamReader>()(child.stdout);
  exactly<undefined>()(child.stdin);
  exactly<{ stdout: Buffer; stderr: undefined }>()(await child.communicate());
  class Counter {
    count = 0;
    dataReceived(data: Buffer): void {
      this.count += data.length;
    }
  }
  const { protocol, transport } = await loop.createConnection(() => new Counter(), { host: "a", port: 1 });
  exactly<Counter>()(protocol);
  exactly<aio.Address | undefined>()(transport.getExtraInfo("peername"));

  const job = aio.threadFunction<(text: string) => Promise<number>>(import.meta.url, "f");
  exactly<number>()(await aio.toThread(job, "a"));
  exactly<aio.Task<number>>()(new aio.LoopPool().createTask(job, "a"));
  const handle = loop.threadsafeHandle({ numberAsync, stringSteps, add: (a: number) => a + 1 });
  exactly<string>()(aio.runCoroutineThreadsafe(handle, "stringSteps").result());
  exactly<number>()(await aio.wrapFuture(aio.runCoroutineThreadsafe(handle, "add", 1)));

  // @ts-expect-error A job's arguments are checked.
  await aio.toThread(job, 1);
  // @ts-expect-error A closure is no job.
  await aio.toThread(() => 1);
  // @ts-expect-error Only the names on offer.
  aio.callSoonThreadsafe(handle, "subtract");
  // @ts-expect-error A promise is not work.
  createTask(promise);
  // @ts-expect-error A duration string needs its unit.
  await sleep("5");
  // @ts-expect-error What is internal stays out of the declarations.
  void loop.scheduler;
}
