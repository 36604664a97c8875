import type { Socket } from "node:net";
import type { Flushable } from "../../scheduler/scheduler.ts";
import { Latch } from "../../core/latch.ts";
import type { Steps } from "../../core/strand.ts";
import type { Task } from "../../core/task.ts";
import type { Channel } from "../../drivers/driver.ts";
import { SocketChannel } from "../../drivers/node/socket-channel.ts";
import type { Clients } from "../../net/clients.ts";
import type { HttpService } from "../../http/http-service.ts";
import { addressInfo } from "../../http/sockets/channel-socket.ts";
import { pretendToListen } from "../../http/sockets/node-internals.ts";
import { type ConnectionHandler, handlerClients } from "../../streams/streams.ts";
import { finishesWithin } from "../../tasks/timeout.ts";
import { watchFutures } from "../../tasks/wait.ts";
import type { FromWorker, HttpPlan, Send, ServiceMessage, ServicePlan } from "../messages/messages.ts";
import { loaded, makeService } from "./make-server.ts";
import { portStream } from "./port-stream.ts";
import { nameRelayedSockets, rememberNames } from "./relayed-names.ts";
import type { LoopCore } from "../../core/loop/loop-core.ts";
import { Network } from "../../net/network.ts";

/** A worker's part of one of its pool's servers. */
export class ServiceHost implements Flushable {
  readonly #loop: LoopCore;
  readonly #send: Send<FromWorker>;
  readonly #service: number;
  readonly #plan: ServicePlan;
  /** Messages that came while it was getting ready. */
  readonly #early: ServiceMessage[] = [];
  readonly #prepared = new Latch(() => "a job to make its server");
  #clients: Clients | undefined;
  #http: { service: HttpService; task: Task<void> } | undefined;
  #retired = false;
  #accepted = 0;
  #reportDeferred = false;

  constructor(loop: LoopCore, send: Send<FromWorker>, service: number, plan: ServicePlan) {
    this.#loop = loop;
    this.#send = send;
    this.#service = service;
    this.#plan = plan;
  }

  get servesHttp(): boolean {
    return this.#plan.protocol !== "streams";
  }

  *prepare(): Steps<void> {
    const plan = this.#plan;
    try {
      if (plan.protocol !== "streams") this.#clients = yield* this.#serveHttp(plan);
      else this.#clients = handlerClients(this.#loop, (yield* loaded(plan.job)) as ConnectionHandler, plan.options);
      this.#clients.whenFewer(() => this.#reportSoon());
      for (const message of this.#early.splice(0)) this.handle(message);
    } finally {
      this.#prepared.open();
    }
  }

  handle(message: ServiceMessage): void {
    const clients = this.#clients;
    if (clients === undefined) {
      if (message.kind === "abort" && this.servesHttp) this.#dropEarlyClients();
      else this.#early.push(message);
    } else if (message.kind === "accept") {
      clients.accept(this.#take(message));
    } else if (message.kind === "abort" || message.kind === "cancelHandlers") {
      clients[message.kind]();
    } else if (message.kind === "close") {
      clients.close(message.onlyUnattended, message.forGood);
    }
  }

  /** The pool's server has ended, or never began. */
  retire(): void {
    this.#retired = true;
    this.#http?.service.stopListening();
  }

  /** Stops an HTTP server, and waits for no longer than its grace. */
  *finishRequests(): Steps<void> {
    if (this.#plan.protocol === "streams") return;
    yield* finishesWithin(this.#plan.grace, this.#stopHttp());
  }

  flush(): void {
    const { connections = 0, handlers = 0 } = this.#clients ?? {};
    this.#reportDeferred = false;
    this.#send({ kind: "counts", service: this.#service, counts: { accepted: this.#accepted, connections, handlers } });
  }

  *#serveHttp(plan: ServicePlan & HttpPlan): Steps<Clients> {
    const { server, service } = yield* makeService(plan);
    nameRelayedSockets(server);
    const onClose = (): void => this.#send({ kind: "serverClosed", service: this.#service });
    const started = new Latch(() => "Fastify to load its plugins");
    const listen = (): void => (pretendToListen(server, addressInfo(plan.address), onClose), started.open());
    const task = this.#loop.facade.createTask(service.run(listen), { name: "HTTP server", eagerStart: true });
    this.#http = { service, task };
    task.addDoneCallback(() => started.open());
    if (!task.done() && !server.listening) yield* started;
    if (task.done()) task.result();
    if (this.#retired) service.stopListening();
    return service.clients;
  }

  *#stopHttp(): Steps<void> {
    if (this.#early.length > 0) yield* this.#prepared;
    if (this.#http?.task.cancel()) yield* watchFutures([this.#http.task]);
  }

  #take({ connection, names }: ServiceMessage & { kind: "accept" }): Channel {
    this.#accepted++;
    this.#reportSoon();
    if (typeof connection === "number") return Network.of(this.#loop).driver.adopt(connection);
    const stream = portStream(connection);
    rememberNames(stream, names);
    return new SocketChannel(this.#loop.scheduler, stream as Socket, names);
  }

  /** A new thread's job may never return, and the server's shutdown must not wait for it. */
  #dropEarlyClients(): void {
    for (const message of this.#early.splice(0)) if (message.kind === "accept") this.#take(message).destroy();
  }

  #reportSoon(): void {
    if (!this.#reportDeferred) this.#loop.scheduler.defer(this);
    this.#reportDeferred = true;
  }
}
