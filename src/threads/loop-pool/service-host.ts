import type { Socket } from "node:net";
import type { Flushable } from "../../scheduler/scheduler.ts";
import type { Steps } from "../../core/strand.ts";
import { perform } from "../../core/work.ts";
import { SocketChannel } from "../../drivers/node/socket-channel.ts";
import type { LocalClients } from "../../net/clients.ts";
import { type ConnectionHandler, handlerClients } from "../../streams/streams.ts";
import { loadJob } from "../job.ts";
import type { FromWorker, Send, ServiceMessage } from "../messages/messages.ts";
import { portStream } from "./port-stream.ts";
import type { LoopCore } from "../../core/loop/loop-core.ts";
import { Network } from "../../net/network.ts";

/** A worker's part of one `pool.serve`. */
export class ServiceHost implements Flushable {
  readonly #loop: LoopCore;
  readonly #send: Send<FromWorker>;
  readonly #service: number;
  /** Messages that came while the handler's module was loading. */
  readonly #early: ServiceMessage[] = [];
  #clients: LocalClients | undefined;
  #accepted = 0;
  #reportDeferred = false;

  constructor(loop: LoopCore, send: Send<FromWorker>, service: number) {
    this.#loop = loop;
    this.#send = send;
    this.#service = service;
  }

  *prepare({ job, options }: ServiceMessage & { kind: "serve" }): Steps<void> {
    const [handler] = yield* perform(async () => [await loadJob(job)]);
    this.#clients = handlerClients(this.#loop, handler as ConnectionHandler, options);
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

  flush(): void {
    const { connections, handlers } = this.#clients!;
    this.#reportDeferred = false;
    this.#send({ kind: "counts", service: this.#service, counts: { accepted: this.#accepted, connections, handlers } });
  }

  #reportSoon(): void {
    if (!this.#reportDeferred) this.#loop.scheduler.defer(this);
    this.#reportDeferred = true;
  }
}
