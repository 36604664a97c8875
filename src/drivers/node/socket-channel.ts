import type { Socket } from "node:net";
import type { Readable, Writable } from "node:stream";
import type { TLSSocket } from "node:tls";
import type { Scheduler } from "../../core/scheduler.ts";
import type { Endpoint } from "../driver.ts";
import { disown } from "../linux/ledger.ts";
import { loadSyscalls } from "../linux/syscalls.ts";
import { StreamChannel } from "./stream-channel.ts";

/** The descriptor under a Node socket or server. Node has no public way to ask; on Windows there is none. */
export function descriptorOf(socket: object): number | undefined {
  const fd = (socket as { _handle?: { fd?: unknown } | null })._handle?.fd;
  return typeof fd === "number" && fd >= 0 ? fd : undefined;
}

/** A paused Node socket that owns `fd`. */
export function socketFromDescriptor(fd: number): Socket {
  const options = { fd: disown(fd), readable: true, writable: true, allowHalfOpen: true, pauseOnCreate: true };
  return new (process.getBuiltinModule("node:net").Socket)(options);
}

export interface Names {
  peername?: Endpoint;
  sockname?: Endpoint;
}

/** A TCP or Unix socket of Node's. */
export class SocketChannel extends StreamChannel {
  readonly canEndOutput: boolean = true;
  readonly #socket: Socket;
  readonly #names: Names;

  /** `names` has those that Node cannot tell. */
  constructor(scheduler: Scheduler, socket: Socket, names: Names = {}) {
    super(scheduler, socket, socket);
    socket.allowHalfOpen = true;
    this.#socket = socket;
    this.#names = names;
    names.peername ??= addressOf(socket.remoteAddress, socket.remotePort); // The kernel forgets it after a reset.
  }

  detachDescriptor(): number | undefined {
    const fd = descriptorOf(this.#socket);
    const copy = fd === undefined ? undefined : loadSyscalls()?.duplicate(fd);
    if (copy === undefined || copy < 0) return undefined;
    this.destroy();
    return copy;
  }

  info(name: string): unknown {
    const socket = this.#socket;
    switch (name) {
      case "peername":
        return this.#names.peername;
      case "sockname":
        return (this.#names.sockname ??= addressOf(socket.localAddress, socket.localPort));
      case "fd":
        return descriptorOf(socket);
      default:
        return undefined;
    }
  }

  override setNoDelay(on: boolean): void {
    this.#socket.setNoDelay?.(on);
  }

  override setKeepAlive(idleSeconds: number | undefined): void {
    this.#socket.setKeepAlive?.(idleSeconds !== undefined, (idleSeconds ?? 0) * 1000);
  }

  protected override release(stream: Readable | Writable): void {
    this.info("sockname");
    super.release(stream);
  }
}

function addressOf(host: string | undefined, port: number | undefined): Endpoint | undefined {
  return host === undefined ? undefined : { host, port: port! };
}

export class TlsChannel extends SocketChannel {
  override readonly canEndOutput = false;
  readonly #socket: TLSSocket;

  constructor(scheduler: Scheduler, socket: TLSSocket, names: Names) {
    super(scheduler, socket, names);
    this.#socket = socket;
  }

  /** Waits for the peer to close too: closing over its unread bytes would reset the connection, and could lose ours. */
  override close(): void {
    this.discardInput();
    const finish = (): void => this.finish();
    this.#socket.once("close", finish);
    this.endOutput();
    // Everything has been sent, so a peer that hangs up instead of answering is no error.
    this.#socket.prependListener("error", finish);
  }

  override info(name: string): unknown {
    const socket = this.#socket;
    switch (name) {
      case "tlsSocket":
        return socket;
      case "peercert":
        return socket.destroyed || !socket.getPeerCertificate().raw ? undefined : socket.getPeerCertificate();
      case "cipher":
        return socket.getCipher() ?? undefined;
      case "alpnProtocol":
        return socket.alpnProtocol || undefined;
      case "servername":
        return (socket as { servername?: string | false }).servername || undefined;
      default:
        return super.info(name);
    }
  }
}
