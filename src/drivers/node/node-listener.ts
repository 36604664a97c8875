import type { AddressInfo, Server, Socket } from "node:net";
import { outsideScopes } from "../../core/current.ts";
import type { Scheduler } from "../../core/scheduler.ts";
import type { Steps } from "../../core/strand.ts";
import type { Acceptor, Channel, Endpoint, Listener, ListenOptions } from "../driver.ts";
import { codeOf, systemError } from "../system-error.ts";
import { reusePortOptions, until } from "./set-up.ts";
import { descriptorOf, SocketChannel } from "./socket-channel.ts";

export class NodeListener implements Listener {
  endpoint: Endpoint;
  readonly #scheduler: Scheduler;
  readonly #options: ListenOptions;
  readonly #acceptor: Acceptor;
  readonly #server: Server;
  /** Node cannot bind without listening, so clients that come before `start` wait here, up to the backlog. */
  #early: Channel[] | undefined = [];
  #highestFd = 0;

  constructor(scheduler: Scheduler, endpoint: Endpoint, options: ListenOptions, acceptor: Acceptor) {
    this.#scheduler = scheduler;
    this.endpoint = endpoint;
    this.#options = options;
    this.#acceptor = acceptor;
    const { createServer } = process.getBuiltinModule("node:net");
    this.#server = createServer({ allowHalfOpen: true, pauseOnConnect: true, noDelay: true }, this.#accepted);
  }

  get fd(): number | undefined {
    return descriptorOf(this.#server);
  }

  *bind(): Steps<Listener> {
    const { endpoint } = this;
    const server = this.#server;
    const { backlog, reusePort } = this.#options;
    const reuse = reusePort && typeof endpoint !== "string" ? reusePortOptions(endpoint, "stream") : {};
    const place =
      typeof endpoint === "string" ? { path: endpoint } : { ...endpoint, ipv6Only: endpoint.host.includes(":") };
    const options = reuse.fd !== undefined ? reuse : { ...place, ...reuse, exclusive: true };
    yield* until(server, "listening", () => outsideScopes(() => server.listen({ ...options, backlog }, backlog)));
    server.on("error", (error) => this.#acceptor.acceptFailed(error));
    if (typeof endpoint !== "string") {
      const { address, port } = server.address() as AddressInfo;
      this.endpoint = { host: address, port };
    }
    return this;
  }

  start(): void {
    const early = this.#early ?? [];
    this.#early = undefined;
    for (const channel of early) this.#acceptor.accepted(channel);
  }

  close(): void {
    for (const channel of this.#early?.splice(0) ?? []) channel.destroy();
    this.#server.close();
  }

  readonly #accepted = (socket: Socket): void => {
    const names = typeof this.endpoint === "string" ? { sockname: this.endpoint, peername: "" } : {};
    const channel = new SocketChannel(this.#scheduler, socket, names);
    this.#checkForLastDescriptor(descriptorOf(socket) ?? 0);
    if (this.#early === undefined) this.#acceptor.accepted(channel);
    else if (this.#early.length <= this.#options.backlog) this.#early.push(channel);
    else channel.destroy();
  };

  /** Out of descriptors, libuv drops new clients without a word. So each record descriptor is checked for being the last. */
  #checkForLastDescriptor(fd: number): void {
    if (fd <= this.#highestFd) return;
    this.#highestFd = fd;
    const { closeSync, openSync } = process.getBuiltinModule("node:fs");
    try {
      closeSync(openSync("/dev/null", "r"));
    } catch (error) {
      if (codeOf(error) !== "EMFILE") return;
      this.#highestFd = Infinity;
      this.#acceptor.acceptFailed(systemError("EMFILE", "accept"));
    }
  }
}
