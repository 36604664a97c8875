import { isSwitchedOn } from "./base/switches.ts";

export { Context, ContextVar, copyContext, type Token } from "./core/context.ts";
export { type Coroutine, coroutine, isCoroutine, isCoroutineFunction } from "./core/coroutine.ts";
export { getEventLoop, getRunningLoop } from "./core/current.ts";
export type { Duration } from "./base/duration.ts";
export {
  CancelledError,
  ExceptionGroup,
  InvalidStateError,
  NotImplementedError,
  OverloadError,
  RuntimeError,
  TimeoutError,
} from "./base/errors.ts";
export type { ExceptionContext } from "./core/reports/exception-context.ts";
export { Future, isFuture } from "./core/future.ts";
export { Handle, TimerHandle } from "./core/handle.ts";
export type { Steps } from "./core/strand.ts";
export { allTasks, createTask, currentTask, eagerTaskFactory, Task, type TaskOptions } from "./core/task.ts";
export type { Work } from "./core/work.ts";

export { asCompleted } from "./tasks/as-completed.ts";
export { currentSignal, detached, isCancellation } from "./tasks/promises/bridge.ts";
export { cancellable } from "./tasks/promises/cancellable.ts";
export { isCancelled, timeRemaining } from "./tasks/asking.ts";
export { ensureFuture } from "./tasks/ensure-future.ts";
export { every } from "./tasks/every.ts";
export { fetch } from "./tasks/promises/fetch.ts";
export { gather } from "./tasks/gather.ts";
export { mapConcurrent } from "./tasks/map-concurrent.ts";
export { race } from "./tasks/race.ts";
export { retry } from "./tasks/retry.ts";
export { shield } from "./tasks/shield.ts";
export { sleep } from "./tasks/sleep.ts";
export { type TaskGroup, taskGroup } from "./tasks/task-group.ts";
export { type Timeout, timeout, timeoutAt } from "./tasks/timeout.ts";
export { uncancellable } from "./tasks/uncancellable.ts";
export { waitFor } from "./tasks/wait-for.ts";
export { ALL_COMPLETED, FIRST_COMPLETED, FIRST_EXCEPTION, wait } from "./tasks/wait.ts";

export { Barrier, BrokenBarrierError } from "./sync/barrier.ts";
export { Condition } from "./sync/condition.ts";
export { Event } from "./sync/event.ts";
export { Limiter } from "./sync/limiter.ts";
export { Lock } from "./sync/lock.ts";
export { LifoQueue, PriorityQueue } from "./sync/ordered-queues.ts";
export { Queue, QueueEmpty, QueueFull, QueueShutDown } from "./sync/queue.ts";
export { BoundedSemaphore, Semaphore } from "./sync/semaphore.ts";

export type { Address } from "./drivers/driver.ts";
export type { DatagramTransport } from "./transports/datagram-transport.ts";
export { createSubprocessExec, createSubprocessShell, Process } from "./processes/process.ts";
export type { DatagramProtocol } from "./transports/datagram-transport.ts";
export type { Protocol } from "./transports/transport.ts";
export { ProcessError, runProcess } from "./processes/run-process.ts";
export { serveFetch } from "./http/fetch/serve-fetch.ts";
export type { FetchClient, FetchHandler } from "./http/fetch/settings.ts";
export { serveHttp } from "./http/serve-http.ts";
export { Server } from "./net/server.ts";
export { Socket } from "./net/raw/socket.ts";
export { DEVNULL, PIPE, STDOUT } from "./processes/spawn.ts";
export { StreamReader } from "./streams/stream-reader.ts";
export { IncompleteReadError, LimitOverrunError } from "./streams/stream-reads.ts";
export { StreamWriter } from "./streams/stream-writer.ts";
export { openConnection, openUnixConnection, startServer, startUnixServer } from "./streams/streams.ts";
export type { SubprocessProtocol, SubprocessTransport } from "./processes/subprocess-transport.ts";
export type { Transport } from "./transports/transport.ts";

export { ConcurrentFuture, wrapFuture } from "./threads/concurrent-future.ts";
export { BrokenExecutorError, Executor } from "./threads/executor.ts";
export { type ThreadFunction, threadFunction } from "./threads/job.ts";
export type { LoopHandle } from "./threads/handles/loop-handle.ts";
export { callSoonThreadsafe, runCoroutineThreadsafe } from "./threads/handles/loop-caller.ts";
export { LoopPool } from "./threads/loop-pool/loop-pool.ts";
export { ProcessPoolExecutor, ThreadPoolExecutor } from "./threads/pool-executor.ts";
export { transfer } from "./threads/messages/wire.ts";

export { toThread } from "./runtime/to-thread.ts";
export { EventLoop, newEventLoop } from "./runtime/event-loop.ts";
export { runForever } from "./runtime/run-forever.ts";
export { run, Runner, type RunOptions } from "./runtime/runner.ts";

if (isSwitchedOn("ASYNCIO_INSPECT")) {
  void import("./inspect/endpoint.ts").then((endpoint) => endpoint.allowFromEnvironment());
}
