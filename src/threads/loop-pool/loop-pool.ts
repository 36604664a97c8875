import type { ResourceLimits } from "node:worker_threads";
import { type Coroutine, fromSteps } from "../../core/coroutine.ts";
import { currentScope } from "../../core/current.ts";
import { requireInteger, RuntimeError } from "../../base/errors.ts";
import type { Future } from "../../core/future.ts";
import { checkOptions, type OptionNames } from "../../base/options.ts";
import type { Steps } from "../../core/strand.ts";
import type { Task } from "../../core/task.ts";
import type { ResultOf } from "../../core/work.ts";
import type { FetchHandler } from "../../http/fetch/settings.ts";
import { listenOnTcp, requireOptions, type ServerOptions } from "../../net/listen.ts";
import { currentNetwork } from "../../net/network.ts";
import type { Server } from "../../net/server.ts";
import type { ReaderOptions } from "../../streams/stream-reader.ts";
import { type ConnectionHandler, START_SERVER_OPTIONS } from "../../streams/streams.ts";
import { checkOptionsWithTls } from "../../net/tls.ts";
import { gather } from "../../tasks/gather.ts";
import { type BrokenExecutorError, SHUTDOWN_OPTIONS, type ShutdownOptions } from "../executor.ts";
import { type AnyFunction, requireJob, type ThreadFunction } from "../job.ts";
import type { WorkerUpdate, HttpPlan, ServicePlan, ToWorker, WorkerSettings } from "../messages/messages.ts";
import {
  fetchPlan,
  httpPlan,
  type PoolFetchOptions,
  type PoolHttpOptions,
  type PoolPlaceOptions,
} from "./http-plans.ts";
import { PoolClients } from "./pool-clients.ts";
import { coreCount } from "../pool-executor.ts";
import { PoolLife } from "../pool-life.ts";
import { RemoteTask } from "./remote-task.ts";
import { type RemoteWorker, type StartWorker, workerEntry } from "../workers/remote-worker.ts";
import { threadStarter } from "../workers/thread-worker.ts";
import { unpackThrown } from "../messages/thrown.ts";
import { cloneFailure, pack, type Transferable } from "../messages/wire.ts";

interface Service {
  readonly clients: PoolClients;
  readonly plan: ServicePlan;
  /** Set once it listens. */
  server: Server | undefined;
  /** The application has closed its own server on one of the threads. */
  closedByApplication: boolean;
}

export interface LoopPoolOptions {
  /** How many threads, each with a loop. By default, the number of cores. */
  size?: number | null;
  /** Forces a driver on the pool's loops. */
  driver?: WorkerSettings["driver"] | null;
  /** Limits each thread's memory, as for Node's `Worker`. */
  resourceLimits?: ResourceLimits | null;
}

const LOOP_POOL_OPTIONS: OptionNames<LoopPoolOptions> = { size: true, driver: true, resourceLimits: true };

/**
 * One event loop on each of several threads. The threads start on first use. One that dies fails its tasks, drops its
 * connections, and is replaced. Reports from any thread go to the exception handler of the loop that made the pool.
 */
export class LoopPool implements AsyncDisposable {
  /** How many loops it runs. */
  readonly size: number;
  readonly #life: PoolLife;
  readonly #startWorker: StartWorker;
  /** Each thread, with the tasks that run on it. */
  readonly #workers = new Map<RemoteWorker, Map<number, RemoteTask>>();
  readonly #services = new Map<number, Service>();
  #lastId = 0;
  #stopping = false;

  constructor(options?: LoopPoolOptions | null) {
    if (typeof options === "number") throw new TypeError("give the size as an option: { size }");
    checkOptions("LoopPool", options, LOOP_POOL_OPTIONS);
    this.size = requireInteger(options?.size ?? coreCount(), "size", 1);
    workerEntry();
    this.#startWorker = threadStarter(options?.resourceLimits ?? undefined, options?.driver ?? undefined);
    const kill = (): void => [...this.#workers.keys()].forEach((worker) => worker.kill());
    this.#life = new PoolLife("LoopPool", { shutdown: (how) => this.shutdown(how), kill });
  }

  /** Runs a job as a task on the least busy loop. Cancelling the task cancels it there, and waits for its cleanup. */
  createTask<F extends AnyFunction>(job: ThreadFunction<F>, ...args: Parameters<F>): Task<ResultOf<F>> {
    requireJob(job);
    this.#life.requireOpen();
    const work = (): Future<unknown> => {
      const transferList: Transferable[] = [];
      return this.#start(
        this.#leastBusy(),
        { kind: "call", id: ++this.#lastId, job, args: pack(args, transferList) },
        transferList,
      );
    };
    return currentScope().loop.facade.createTask(work, { name: job.exportName, eagerStart: true }) as Task<ResultOf<F>>;
  }

  /**
   * As `startServer`, but each connection is handled wholly on the least busy loop. `handler` names the function.
   * The calling loop accepts each connection and gives it to one thread, which also does its TLS, so `tls` options must
   * be cloneable. On Linux with koffi, from the main thread, the socket itself moves. Otherwise the calling thread carries
   * the bytes.
   *
   * If cancelled: nothing is left listening.
   */
  serve(handler: ThreadFunction<ConnectionHandler>, options: ServerOptions & ReaderOptions): Coroutine<Server> {
    return fromSteps(this.#serve(handler, options));
  }

  /**
   * Serves an HTTP application from every loop, on one port. `makeServer` names a function that returns a server
   * which is not listening, or a Fastify instance; each thread calls it once. Requests are tasks, as under `serveHttp`.
   * A connection stays on the thread that had the fewest when it came.
   * Disposing of the server, or cancelling its `serveForever()`, gives those in progress `grace` to finish.
   *
   * If cancelled: nothing is left listening.
   */
  serveHttp(makeServer: ThreadFunction<() => unknown>, options: PoolHttpOptions): Coroutine<Server> {
    return fromSteps(this.#serveHttp(makeServer, options, () => httpPlan(makeServer, options)));
  }

  /**
   * As `serveFetch`, from every loop, on one port. `handler` names the function, such as an export of `app.fetch`.
   * Disposing of the server, or cancelling its `serveForever()`, gives the requests in progress `grace` to finish.
   *
   * If cancelled: nothing is left listening.
   */
  serveFetch(handler: ThreadFunction<FetchHandler>, options: PoolFetchOptions): Coroutine<Server> {
    return fromSteps(this.#serveHttp(handler, options, () => fetchPlan(handler, options)));
  }

  /**
   * Closes the pool's servers, waits for its tasks or cancels them, gives HTTP requests in progress their `grace`, and
   * ends each loop as leaving `run()` does.
   *
   * If cancelled: only this wait ends.
   */
  shutdown(options?: ShutdownOptions | null): Future<void> {
    checkOptions("pool.shutdown", options, SHUTDOWN_OPTIONS);
    this.#life.beginClosing();
    if (options?.cancelFutures)
      for (const tasks of this.#workers.values()) for (const task of tasks.values()) task.cancel();
    for (const { server } of this.#services.values()) server?.closeGently(() => this.#review());
    this.#review();
    return this.#life.whenEnded(options?.wait);
  }

  /** Cancels what is still running, and waits for the threads to end. */
  [Symbol.asyncDispose](): Future<void> {
    return this.shutdown({ cancelFutures: true });
  }

  *#serve(job: ThreadFunction, options: ServerOptions & ReaderOptions): Steps<Server> {
    requireJob(job);
    this.#life.requireOpen();
    checkOptionsWithTls("pool.serve", options, START_SERVER_OPTIONS);
    const { tls, tlsHandshakeTimeout, tlsShutdownTimeout, keepAlive, limit } = requireOptions(options);
    const clients = new PoolClients(++this.#lastId, () => this.#leastBusy());
    const settings = { tls, tlsHandshakeTimeout, tlsShutdownTimeout, keepAlive, limit };
    return yield* this.#open(clients, { protocol: "streams", job, options: settings }, () =>
      listenOnTcp(currentNetwork(), clients, options),
    );
  }

  *#serveHttp(job: ThreadFunction, options: PoolPlaceOptions, makePlan: () => HttpPlan): Steps<Server> {
    requireJob(job);
    this.#life.requireOpen();
    requireOptions(options);
    const http = makePlan();
    const { grace } = http.protocol === "http" ? http.settings : http.settings.requests;
    const clients = new PoolClients(++this.#lastId, () => this.#leastBusy(), grace);
    // It binds first, since the application may ask its server for the address.
    const server = yield* listenOnTcp(currentNetwork(), clients, { ...options, startServing: false });
    try {
      this.#life.requireOpen();
      const plan: ServicePlan = { ...http, grace, address: server.addresses[0]! };
      return yield* this.#open(clients, plan, (service) => this.#startHttp(service, server));
    } catch (error) {
      server.close();
      throw error;
    }
  }

  *#startHttp({ plan, closedByApplication }: Service, server: Server): Steps<Server> {
    this.#life.requireOpen();
    if (closedByApplication)
      throw new RuntimeError(`the server of ${plan.job.exportName} was closed before it could serve`);
    server.start();
    return server;
  }

  /** Has every loop get ready for the clients, and only then lets them in. */
  *#open(clients: PoolClients, plan: ServicePlan, listen: (service: Service) => Steps<Server>): Steps<Server> {
    const service: Service = { clients, plan, server: undefined, closedByApplication: false };
    while (this.#workers.size < this.size) this.#addWorker();
    this.#services.set(clients.service, service);
    try {
      const preparing = [...this.#workers.keys()].map((worker) => this.#start(worker, this.#setUp(service)));
      yield* gather(preparing, { returnExceptions: true });
      for (const each of preparing) each.result();
      const server = (service.server = yield* listen(service));
      if (this.#life.closing) server.close();
      server.whenEnded(() => this.#retire(clients.service));
      return server;
    } catch (error) {
      this.#retire(clients.service);
      throw error;
    }
  }

  #setUp({ clients, plan }: Service): ToWorker & { kind: "serve" } {
    return { kind: "serve", service: clients.service, id: ++this.#lastId, ...plan };
  }

  #retire(service: number): void {
    if (!this.#services.delete(service)) return;
    for (const worker of this.#workers.keys()) worker.send({ kind: "retire", service });
    this.#review();
  }

  #start(
    worker: RemoteWorker,
    message: ToWorker & { id: number; job: ThreadFunction },
    transferList?: Transferable[],
  ): RemoteTask {
    try {
      worker.send(message, transferList);
    } catch (error) {
      throw cloneFailure(`an argument of ${message.job.exportName}`, error);
    }
    const task = new RemoteTask(worker, message.id);
    this.#workers.get(worker)!.set(message.id, task);
    worker.keepProcessAlive(true);
    return task;
  }

  #load(worker: RemoteWorker): number {
    let load = this.#workers.get(worker)!.size;
    for (const { clients } of this.#services.values()) load += clients.connectionsOn(worker);
    return load;
  }

  #leastBusy(): RemoteWorker {
    while (this.#workers.size < this.size) this.#addWorker();
    return [...this.#workers.keys()].reduce((best, each) => (this.#load(each) < this.#load(best) ? each : best));
  }

  #addWorker(): void {
    const worker: RemoteWorker = this.#startWorker({
      message: (message) => this.#received(worker, message),
      pending: () => [...this.#workers.get(worker)!.keys()],
      exit: (error) => this.#exited(worker, error),
    });
    this.#workers.set(worker, new Map());
    for (const service of this.#services.values()) worker.send(this.#setUp(service));
  }

  #received(worker: RemoteWorker, message: WorkerUpdate): void {
    if (message.kind === "report") return this.#life.relay(message);
    if (message.kind === "counts") return this.#services.get(message.service)?.clients.update(worker, message.counts);
    if (message.kind === "serverClosed") return this.#applicationClosed(message.service);
    const tasks = this.#workers.get(worker)!;
    const task = tasks.get(message.id);
    if (task !== undefined) {
      tasks.delete(message.id);
      task.conclude(message);
    } else if (message.kind === "threw") {
      this.#life.report("A LoopPool's new thread could not load a server's handler", unpackThrown(message.error));
      worker.kill(); // Which drops the connections that it was given.
    }
    if (tasks.size === 0) this.#review();
  }

  /** As Node's own `close()` does on that thread, the others close their idle connections and finish their requests. */
  #applicationClosed(id: number): void {
    const service = this.#services.get(id);
    if (service === undefined || service.closedByApplication) return;
    service.closedByApplication = true;
    service.server?.close();
    service.server?.closeClients();
  }

  #exited(worker: RemoteWorker, error: BrokenExecutorError): void {
    const tasks = this.#workers.get(worker)!;
    this.#workers.delete(worker);
    for (const task of tasks.values()) task.conclude(error);
    if (tasks.size === 0 && !this.#life.closing)
      this.#life.report("A LoopPool's thread ended, and will be replaced", error);
    for (const { clients } of this.#services.values()) clients.update(worker, undefined);
    this.#review();
  }

  /** Holds the process only while there is work, and stops the threads once a shutdown has no task left to wait for. */
  #review(): void {
    const { closing } = this.#life;
    for (const [worker, tasks] of this.#workers)
      worker.keepProcessAlive(closing || tasks.size > 0 || this.#services.size > 0);
    if (!closing || [...this.#workers.values()].some((tasks) => tasks.size > 0)) return;
    if ([...this.#services.values()].some(({ server }) => server?.isServing())) return;
    if (!this.#stopping) for (const worker of this.#workers.keys()) worker.send({ kind: "stop" });
    this.#stopping = true;
    if (this.#workers.size === 0) this.#life.end();
  }
}
