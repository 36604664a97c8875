import net from "node:net";
import type { Scheduler } from "../../scheduler/scheduler.ts";
import type { Steps } from "../../core/strand.ts";
import type { Acceptor, Address, Channel, Connected, Driver, Endpoint, Listener, ListenOptions } from "../driver.ts";
import { connectExactly } from "./abstract-sockets.ts";
import { openDatagram } from "./datagram-channel.ts";
import { lookUp } from "./look-up.ts";
import { NodeListener } from "./node-listener.ts";
import { SocketChannel, socketFromDescriptor } from "./socket-channel.ts";
import { ignore } from "./stream-channel.ts";

/** The portable driver, over `node:net`. */
export class NodeDriver implements Driver {
  readonly name = "node";
  readonly lookUp = lookUp;
  readonly openDatagram = openDatagram;
  readonly #scheduler: Scheduler;

  constructor(scheduler: Scheduler) {
    this.#scheduler = scheduler;
  }

  connect(remote: Endpoint, local: Address | undefined, connected: Connected): () => void {
    const names = typeof remote === "string" ? { peername: remote, sockname: "" } : {};
    const fd = connectExactly(remote);
    if (fd !== undefined) {
      connected(new SocketChannel(this.#scheduler, socketFromDescriptor(fd), names));
      return ignore;
    }
    const place =
      typeof remote === "string"
        ? { path: remote }
        : { host: remote.host, port: remote.port, localAddress: local?.host, localPort: local?.port, noDelay: true };
    const socket = net.connect({ ...place, allowHalfOpen: true });
    socket.on("error", connected).once("connect", () => {
      connected(new SocketChannel(this.#scheduler, socket.off("error", connected).pause(), names));
    });
    return () => void socket.removeAllListeners("error").removeAllListeners("connect").on("error", ignore).destroy();
  }

  listen(endpoint: Endpoint, options: ListenOptions, acceptor: Acceptor): Steps<Listener> {
    return new NodeListener(this.#scheduler, endpoint, options, acceptor).bind();
  }

  adopt(fd: number): Channel {
    return new SocketChannel(this.#scheduler, socketFromDescriptor(fd).setNoDelay(true));
  }
}
