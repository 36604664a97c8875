import { closeSync, openSync, renameSync } from "node:fs";
import net, { type AddressInfo, type Server, type Socket } from "node:net";
import { outsideScopes } from "../../core/current.ts";
import type { Scheduler } from "../../scheduler/scheduler.ts";
import type { Steps } from "../../core/strand.ts";
import type { Acceptor, Channel, Endpoint, Listener, ListenOptions } from "../driver.ts";
import { disown } from "../system/descriptor-tracker.ts";
import { codeOf, systemError } from "../system-error.ts";
import { bindExactly, isAbstract } from "./abstract-sockets.ts";
import { isClusterWorker, reusePortOptions, until } from "./set-up.ts";
import { descriptorOf, SocketChannel, socketFromDescriptor } from "./socket-channel.ts";

/** On closing, libuv removes whatever is at the path, even another server's socket. So that is moved aside meanwhile. */
export function sparingFile(path: string, close: () => void): void {
  const aside = `${path}.${process.pid}.closing`;
  try {
    renameSync(path, aside);
  } catch {
    return close(); // There is nothing there, or libuv may not touch it either.
  }
  close();
  renameSync(aside, path);
}

export class NodeListener implements Listener {
  endpoint: Endpoint;
  readonly #scheduler: Scheduler;
  readonly #options: ListenOptions;
  readonly #acceptor: Acceptor;
  readonly #server: Server;
  /** Node cannot bind without listening, so clients that come before `start` wait here, up to the backlog. */
  #early: Channel[] | undefined = [];
  #highestFd = 0;
  #ownsFile = false;

  constructor(scheduler: Scheduler, endpoint: Endpoint, options: ListenOptions, acceptor: Acceptor) {
    this.#scheduler = scheduler;
    this.endpoint = endpoint;
    this.#options = options;
    this.#acceptor = acceptor;
    this.#server = net.createServer({ allowHalfOpen: true, pauseOnConnect: true, noDelay: true }, this.#accepted);
  }

  get fd(): number | undefined {
    return descriptorOf(this.#server);
  }

  bind(): Steps<Listener> {
    const { endpoint } = this;
    const reuse = this.#options.reusePort && typeof endpoint !== "string" ? reusePortOptions(endpoint, "stream") : {};
    // In a cluster's worker Node would look a bare descriptor up in the primary. A TCP socket's it takes as it is.
    if (reuse.fd !== undefined) return this.#listen(socketFromDescriptor(reuse.fd));
    const fd = isClusterWorker() ? undefined : bindExactly(endpoint);
    if (fd !== undefined) return this.#listen({ fd: disown(fd) });
    this.#ownsFile = typeof endpoint === "string" && !isAbstract(endpoint) && process.platform !== "win32";
    return this.#listen({ ...this.#place(), ...reuse, exclusive: true });
  }

  /** In place of `bind`, in a worker of `node:cluster`. `dismissed` is called when the cluster closes the listener. */
  *share(dismissed: () => void): Steps<Listener> {
    yield* this.#listen(this.#place());
    this.#server.once("close", dismissed);
    return this;
  }

  start(): void {
    const early = this.#early ?? [];
    this.#early = undefined;
    for (const channel of early) this.#acceptor.accepted(channel);
  }

  close(): void {
    for (const channel of this.#early?.splice(0) ?? []) channel.destroy();
    if (this.#ownsFile) sparingFile(this.endpoint as string, () => this.#server.close());
    else this.#server.close();
  }

  #place(): object {
    const { endpoint } = this;
    const place =
      typeof endpoint === "string" ? { path: endpoint } : { ...endpoint, ipv6Only: endpoint.host.includes(":") };
    return { ...place, backlog: this.#options.backlog };
  }

  *#listen(where: object): Steps<Listener> {
    const server = this.#server;
    yield* until(server, "listening", () => outsideScopes(() => server.listen(where, this.#options.backlog)));
    server.on("error", (error) => this.#acceptor.acceptFailed(error));
    if (typeof this.endpoint !== "string") {
      const { address, port } = server.address() as AddressInfo;
      this.endpoint = { host: address, port };
    }
    return this;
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
    try {
      closeSync(openSync("/dev/null", "r"));
    } catch (error) {
      if (codeOf(error) !== "EMFILE") return;
      this.#highestFd = Infinity;
      this.#acceptor.acceptFailed(systemError("EMFILE", "accept"));
    }
  }
}
