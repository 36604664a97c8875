/** The pages of the API reference and the names on each, in the order in which people need them. */
import type { PagePlan } from "./layout.ts";

export const PAGES: PagePlan[] = [
  {
    file: "docs/api/tasks.md",
    title: "Tasks, timeouts and groups",
    names: `run createTask timeout taskGroup sleep retry every Task TaskGroup timeoutAt Timeout currentTask allTasks
      Ticks RunOptions TaskOptions`,
  },
  {
    file: "docs/api/waiting.md",
    title: "Waiting for other work",
    names: `gather mapConcurrent race asCompleted AsCompleted waitFor wait
      ALL_COMPLETED FIRST_COMPLETED FIRST_EXCEPTION`,
  },
  {
    file: "docs/api/cancellation.md",
    title: "Cancellation and promises",
    names: "cancellable fetch timeRemaining isCancelled currentSignal isCancellation uncancellable shield detached",
  },
  {
    file: "docs/api/sync.md",
    title: "Queues and locks",
    names: `Queue PriorityQueue LifoQueue Lock Semaphore BoundedSemaphore Limiter Event Condition Barrier
      QueueEmpty QueueFull QueueShutDown OverloadError BrokenBarrierError`,
  },
  {
    file: "docs/api/errors.md",
    title: "Errors",
    names: "CancelledError TimeoutError ExceptionGroup RuntimeError InvalidStateError NotImplementedError",
  },
  {
    file: "docs/api/http.md",
    title: "HTTP",
    names: `serveHttp NodeHttpServer NodeHttp2Server FastifyApp TimeoutOfRequest serveFetch FetchHandler FetchClient
      TimeoutOfFetch UpgradeListener`,
  },
  {
    file: "docs/api/streams.md",
    title: "Streams and servers",
    names: `openConnection startServer StreamReader StreamWriter Server openUnixConnection startUnixServer
      Streams ConnectionHandler Address ExtraInfo IncompleteReadError LimitOverrunError`,
  },
  {
    file: "docs/api/processes.md",
    title: "Processes",
    names: `runProcess ProcessResult ProcessError createSubprocessExec createSubprocessShell Process
      PIPE DEVNULL STDOUT Redirection`,
  },
  {
    file: "docs/api/threads.md",
    title: "Threads",
    names: `toThread threadFunction transfer ThreadPoolExecutor ProcessPoolExecutor LoopPool
      runCoroutineThreadsafe callSoonThreadsafe LoopHandle wrapFuture ConcurrentFuture Executor
      ThreadFunction BrokenExecutorError`,
  },
  {
    file: "docs/api/services.md",
    title: "Services and runners",
    names: "runForever Runner",
  },
  {
    file: "docs/api/context.md",
    title: "Context variables",
    names: "ContextVar Token copyContext Context",
  },
  {
    file: "docs/api/futures.md",
    title: "Futures and coroutines",
    names: "Future Coroutine coroutine Steps ensureFuture isFuture isCoroutine isCoroutineFunction",
  },
  {
    file: "docs/api/instrument.md",
    title: "asyncio-ts/instrument",
    names: "instrument InstrumentOptions Instrumented",
  },
  {
    file: "docs/api/testing.md",
    title: "asyncio-ts/testing",
    names:
      "simulate explore waitUntilIdle Simulation NetworkOptions SimulatedNetwork SimulatedHost BridgeOptions DeadlockError",
  },
  {
    file: "docs/api/inspect.md",
    title: "asyncio-ts/inspect",
    names: "formatTaskTree allowInspection Inspection recordTrace formatCallGraph captureCallGraph CallGraph",
  },
  {
    file: "docs/api/bullmq.md",
    title: "asyncio-ts/bullmq",
    names: "BullMQExecutor serveJobs",
  },
  {
    file: "docs/api/eslint.md",
    title: "asyncio-ts/eslint",
    names: "plugin configs rules meta",
  },
  {
    file: "docs/api/event-loop.md",
    title: "The event loop",
    names: `getRunningLoop getEventLoop newEventLoop EventLoop Handle TimerHandle
      ExceptionHandler ExceptionContext TaskFactory eagerTaskFactory`,
    groups: {
      EventLoop: {
        "Time and callbacks": "time callSoon callLater callAt",
        "Tasks and futures": "createTask createFuture setTaskFactory getTaskFactory",
        Signals: "addSignalHandler removeSignalHandler",
        "Reports and debug mode": `setExceptionHandler getExceptionHandler callExceptionHandler defaultExceptionHandler
          setDebug getDebug slowCallbackDuration`,
        "Executors and threads": "runInExecutor setDefaultExecutor threadsafeHandle",
        "Connections and servers": `createConnection createServer createUnixConnection createUnixServer
          createDatagramEndpoint connectAcceptedSocket startTls sendFile`,
        "Name resolution": "getAddrInfo getNameInfo",
        "Pipes and subprocesses": "connectReadPipe connectWritePipe subprocessExec subprocessShell",
        "Watching descriptors": "addReader removeReader addWriter removeWriter",
        "Raw sockets": "sockConnect sockAccept sockRecv sockRecvInto sockRecvFrom sockSendAll sockSendTo",
        "Running a loop by hand": `constructor runUntilComplete runForever stop isRunning
          shutdownAsyncGens shutdownDefaultExecutor close isClosed`,
        "Drivers and polling": "driverName pollBudget",
      },
    },
  },
  {
    file: "docs/api/transports.md",
    title: "Protocols, transports and raw sockets",
    names: `Protocol Transport DatagramProtocol DatagramTransport SubprocessProtocol SubprocessTransport
      Socket SocketOption`,
    groups: {
      Protocol: {
        "": "connectionMade dataReceived eofReceived connectionLost pauseWriting resumeWriting getBuffer bufferUpdated",
      },
      Transport: {
        Writing: "write writeLines writeEof canWriteEof getWriteBufferSize setWriteBufferLimits getWriteBufferLimits",
        Reading: "pauseReading resumeReading isReading",
        Closing: "close abort isClosing",
        "Facts and settings": "getExtraInfo setKeepAlive setNoDelay getProtocol setProtocol toString",
      },
      DatagramProtocol: {
        "": "connectionMade datagramReceived errorReceived connectionLost pauseWriting resumeWriting",
      },
      SubprocessProtocol: {
        "": `connectionMade pipeDataReceived pipeConnectionLost processExited connectionLost
          pauseWriting resumeWriting`,
      },
    },
  },
  {
    file: "docs/api/types.md",
    title: "Types in signatures",
    names: "Duration Work Waitable",
    takesOtherTypes: true,
  },
];
