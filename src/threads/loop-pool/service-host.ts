import type { Socket } from "node:net";
import type { Flushable } from "../../scheduler/scheduler.ts";
import { RuntimeError } from "../../base/errors.ts";
import { currentStrand, type Steps } from "../../core/strand.ts";
import { perform } from "../../core/work.ts";
import { SocketChannel } from "../../drivers/node/socket-channel.ts";
import type { Clients } from "../../net/clients.ts";
import { requireHttpServer } from "../../http/http-clients.ts";
import { HttpService } from "../../http/http-service.ts";
import { addressInfo } from "../../http/sockets/channel-socket.ts";
import { pretendToListen } from "../../http/sockets/node-internals.ts";
import { type ConnectionHandler, handlerClients } from "../../streams/streams.ts";
import { loadJob } from "../job.ts";
import type { FromWorker, Send, ServiceMessage, ServicePlan } from "../messages/messages.ts";
import { portStream } from "./port-stream.ts";
import type { LoopCore } from "../../core/loop/loop-core.ts";
import { Network } from "../../net/network.ts";

/** A worker's part of one of its pool's servers. */
export class ServiceHost implements Flushable {
  readonly #loop: LoopCore;
  readonly #send: Send<FromWorker>;
  readonly #service: number;
  /** Messages that came while the handler's module was loading. */
  readonly #early: ServiceMessage[] = [];
  #clients: Clients | undefined;
  #http: HttpService | undefined;
  #retired = false;
  #accepted = 0;
  #reportDeferred = false;

  constructor(loop: LoopCore, send: Send<FromWorker>, service: number) {
    this.#loop = loop;
    this.#send = send;
    this.#service = service;
  }

  *prepare(plan: ServicePlan): Steps<void> {
    const [job] = yield* perform(async () => [await loadJob(plan.job)] as const);
    if (plan.speaks === "http") this.#clients = this.#serveHttp(yield* perform(job), plan);
    else this.#clients = handlerClients(this.#loop, job as ConnectionHandler, plan.options);
    this.#clients.whenFewer(() => this.#reportSoon());
    for (const message of this.#early.splice(0)) this.handle(message);
  }

  handle(message: ServiceMessage): void {
    const clients = this.#clients;
    if (clients === undefined) return void this.#early.push(message);
    if (message.kind === "accept") {
      const { connection, names } = message;
      const { scheduler } = this.#loop;
      const { driver } = Network.of(this.#loop);
      this.#accepted++;
      if (typeof connection === "number") clients.accept(driver.adopt(connection));
      else clients.accept(new SocketChannel(scheduler, portStream(connection) as Socket, names));
      this.#reportSoon();
    } else if (message.kind === "abort" || message.kind === "cancelHandlers") {
      clients[message.kind]();
    } else {
      clients.close(message.kind === "closeUnattended");
    }
  }

  /** The pool's server has ended, or never began. */
  retire(): void {
    this.#retired = true;
    this.#http?.stopListening();
  }

  flush(): void {
    const { connections, handlers } = this.#clients!;
    this.#reportDeferred = false;
    this.#send({ kind: "counts", service: this.#service, counts: { accepted: this.#accepted, connections, handlers } });
  }

  #serveHttp(made: unknown, { job, settings, address }: ServicePlan & { speaks: "http" }): Clients {
    const server = requireHttpServer(made, `${job.exportName} must return`);
    if (server.listening)
      throw new RuntimeError(`${job.exportName} must not call listen(): the pool does the listening`);
    const http = (this.#http = new HttpService(currentStrand().scope, server, settings));
    const onClose = (): void => this.#send({ kind: "serverClosed", service: this.#service });
    const listen = (): void => pretendToListen(server, addressInfo(address), onClose);
    this.#loop.face.createTask(http.run(listen), { name: "HTTP server", eagerStart: true });
    if (this.#retired) http.stopListening();
    return http.clients;
  }

  #reportSoon(): void {
    if (!this.#reportDeferred) this.#loop.scheduler.defer(this);
    this.#reportDeferred = true;
  }
}
