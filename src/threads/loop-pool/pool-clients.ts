import workerThreads from "node:worker_threads";
import type { Channel } from "../../drivers/driver.ts";
import type { Names } from "../../drivers/node/socket-channel.ts";
import type { Clients } from "../../net/clients.ts";
import type { Counts, ServiceMessage } from "../messages/messages.ts";
import { relay } from "./port-stream.ts";
import type { RemoteWorker } from "../workers/remote-worker.ts";

/** One loop's part of the clients: what it last reported, and how many it has been sent. */
type Share = Counts & { sent: number };

/** The clients of a pool's server. The server's loop accepts each, and gives it to the least busy loop of the pool. */
export class PoolClients implements Clients {
  readonly service: number;
  readonly grace: number | undefined;
  readonly #leastBusy: () => RemoteWorker;
  readonly #shares = new Map<RemoteWorker, Share>();
  #onFewer: (() => void) | undefined;

  constructor(service: number, leastBusy: () => RemoteWorker, grace?: number) {
    this.service = service;
    this.grace = grace;
    this.#leastBusy = leastBusy;
  }

  get connections(): number {
    return [...this.#shares.keys()].reduce((sum, worker) => sum + this.connectionsOn(worker), 0);
  }

  get handlers(): number {
    return [...this.#shares.values()].reduce((sum, share) => sum + share.handlers, 0);
  }

  whenFewer(callback: () => void): void {
    this.#onFewer = callback;
  }

  connectionsOn(worker: RemoteWorker): number {
    const share = this.#shares.get(worker);
    return share === undefined ? 0 : share.connections + share.sent - share.accepted;
  }

  accept(channel: Channel): void {
    const worker = this.#leastBusy();
    const { service } = this;
    const names = { peername: channel.info("peername"), sockname: channel.info("sockname") } as Names;
    const fd = worker.trackDescriptor && channel.detachDescriptor?.();
    if (!this.#shares.has(worker)) this.#shares.set(worker, { sent: 0, accepted: 0, connections: 0, handlers: 0 });
    this.#shares.get(worker)!.sent++;
    if (fd !== undefined) {
      worker.trackDescriptor!(fd);
      return worker.send({ kind: "accept", service, connection: fd, names });
    }
    // Node alone cannot move a socket to a thread, so this one carries its bytes.
    const { port1, port2 } = new workerThreads.MessageChannel();
    relay(channel.detach(), port1);
    worker.send({ kind: "accept", service, connection: port2, names }, [port2]);
  }

  close(onlyUnattended: boolean, forGood = false): void {
    this.#tellAll({ kind: "close", service: this.service, onlyUnattended, forGood });
  }

  abort(): void {
    this.#tellAll({ kind: "abort", service: this.service });
  }

  cancelHandlers(): void {
    this.#tellAll({ kind: "cancelHandlers", service: this.service });
  }

  /** With no counts, the worker has gone, and its clients with it. */
  update(worker: RemoteWorker, counts: Counts | undefined): void {
    if (counts === undefined) this.#shares.delete(worker);
    else if (this.#shares.has(worker)) Object.assign(this.#shares.get(worker)!, counts);
    this.#onFewer?.();
  }

  #tellAll(message: ServiceMessage): void {
    for (const worker of this.#shares.keys()) worker.send(message);
  }
}
