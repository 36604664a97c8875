/**
 * What the rules know of the library, since they have no types. A test compares it with the declarations.
 *
 * Everything is named by a path: `sleep` is an export, `Queue.put` a method, and `sleep()` the result of a call.
 * A class stands for its instances too.
 */
const words = (text: string): string[] => text.trim().split(/\s+/);
const methods = (owner: string, names: string): string[] => words(names).map((name) => `${owner}.${name}`);
const allTo = <T>(paths: string, value: T): [string, T][] => words(paths).map((path) => [path, value]);

/** The calls that give a Coroutine. */
export const COROUTINE_CALLS: ReadonlySet<string> = new Set([
  ...words(`cancellable createSubprocessExec createSubprocessShell fetch mapConcurrent openConnection
    openUnixConnection race retry runProcess serveFetch serveHttp serveJobs sleep startServer startUnixServer taskGroup
    timeout timeoutAt toThread uncancellable wait waitFor waitUntilIdle coroutine()`),
  ...methods("Barrier", "wait"),
  ...methods("Condition", "acquire hold wait waitFor"),
  ...methods("Event", "wait"),
  ...methods(
    "EventLoop",
    `connectAcceptedSocket connectReadPipe connectWritePipe createConnection createDatagramEndpoint createServer
    createUnixConnection createUnixServer getAddrInfo getNameInfo sendFile shutdownAsyncGens shutdownDefaultExecutor
    sockAccept sockConnect sockRecv sockRecvFrom sockRecvInto sockSendAll sockSendTo startTls subprocessExec
    subprocessShell`,
  ),
  ...methods("Limiter", "hold"),
  ...methods("Lock", "acquire hold"),
  ...methods("LoopPool", "serve serveFetch serveHttp"),
  ...methods("Process", "communicate wait"),
  ...methods("Queue", "get join put"),
  ...methods("Semaphore", "acquire hold"),
  ...methods("Server", "serveForever shutdown startServing waitClosed"),
  ...methods("StreamReader", "read readExactly readLine readUntil waitEnded"),
  ...methods("StreamWriter", "drain startTls waitClosed"),
  ...methods("TaskGroup", "start"),
]);

/** The class of what a path gives. `taskGroup:0` is the first parameter of the function that `taskGroup` is given. */
export const CLASSES: ReadonlyMap<string, string> = new Map([
  ...allTo("LifoQueue PriorityQueue", "Queue"),
  ...allTo("BoundedSemaphore", "Semaphore"),
  ...allTo(
    `Task createTask() ensureFuture() gather() shield() wrapFuture() EventLoop.createFuture() EventLoop.createTask()
    EventLoop.runInExecutor() LoopPool.createTask() SimulatedHost.createTask() SimulatedHost.start()
    TaskGroup.createTask()`,
    "Future",
  ),
  ...allTo("getEventLoop() getRunningLoop() newEventLoop()", "EventLoop"),
  ...allTo("taskGroup:0", "TaskGroup"),
  ...allTo("simulate:0 explore:0", "Simulation"),
  ...allTo("Simulation.network", "SimulatedNetwork"),
  ...allTo("SimulatedNetwork.host()", "SimulatedHost"),
  ...allTo("Streams.reader StreamReader.from() Process.stdout Process.stderr", "StreamReader"),
  ...allTo("startServer:0 startUnixServer:0", "StreamReader"),
  ...allTo("Streams.writer Process.stdin startServer:1 startUnixServer:1", "StreamWriter"),
  ...allTo("StreamWriter.transport", "Transport"),
  ...allTo("ThreadPoolExecutor.submit() ProcessPoolExecutor.submit() runCoroutineThreadsafe()", "ConcurrentFuture"),
]);

/** The class of what awaiting a call gives. */
export const AWAITED_CLASSES: ReadonlyMap<string, string> = new Map([
  ...allTo("openConnection() openUnixConnection()", "Streams"),
  ...allTo("createSubprocessExec() createSubprocessShell()", "Process"),
  ...allTo(
    `startServer() startUnixServer() EventLoop.createServer() EventLoop.createUnixServer() LoopPool.serve()
    LoopPool.serveFetch() LoopPool.serveHttp()`,
    "Server",
  ),
]);

/** The calls that run the functions they are given in a scope that can be cancelled. */
export const SCOPE_CALLS: ReadonlySet<string> = new Set(
  words(`asCompleted createTask ensureFuture gather mapConcurrent race retry run runForever startServer
    startUnixServer taskGroup timeout timeoutAt waitFor Future EventLoop.createTask Runner.run SimulatedHost.createTask
    SimulatedHost.start TaskGroup.createTask TaskGroup.start`),
);

/** The calls that run the functions they are given where no cancellation has to wait for them. */
export const SHIELDING_CALLS: ReadonlySet<string> = new Set(
  words("cancellable detached explore shield simulate uncancellable"),
);

/** The calls that ignore what their callback returns, with the callback's position. */
export const CALLBACK_POSITIONS: ReadonlyMap<string, number> = new Map([
  ...allTo("EventLoop.callSoon Future.addDoneCallback ConcurrentFuture.addDoneCallback", 0),
  ...allTo(
    "EventLoop.callLater EventLoop.callAt EventLoop.addSignalHandler EventLoop.addReader EventLoop.addWriter",
    1,
  ),
]);

/** The calls that take a Duration, with its position. */
export const DELAY_POSITIONS: ReadonlyMap<string, number> = new Map([
  ...allTo("every sleep timeout EventLoop.callLater Transport.setKeepAlive", 0),
  ...allTo("ConcurrentFuture.result ConcurrentFuture.exception", 0),
  ...allTo("waitFor", 1),
]);

/** The calls that have a Duration among their options, with the position of those. */
export const OPTIONS_POSITIONS: ReadonlyMap<string, number> = new Map([
  ...allTo(
    `openConnection openUnixConnection ProcessPoolExecutor Runner Server.shutdown SimulatedNetwork.configure
    StreamWriter.startTls ThreadPoolExecutor`,
    0,
  ),
  ...allTo(
    `asCompleted explore retry run runForever serveFetch serveHttp serveJobs simulate startServer
    startUnixServer wait
    EventLoop.createConnection EventLoop.createServer EventLoop.createUnixConnection EventLoop.createUnixServer
    LoopPool.serve LoopPool.serveFetch LoopPool.serveHttp`,
    1,
  ),
  ...allTo("runProcess timeout timeoutAt EventLoop.connectAcceptedSocket EventLoop.startTls", 2),
]);

/** The options of those calls that are Durations. */
export const DELAY_OPTIONS: ReadonlySet<string> = new Set(
  words(`delay grace happyEyeballsDelay keepAlive keepResults maxDelay shutdownTimeout terminateOnCancel timeout
    tlsHandshakeTimeout tlsShutdownTimeout latency latency.min latency.max network.latency network.latency.min
    network.latency.max headersTimeout keepAliveTimeout requestTimeout`),
);
