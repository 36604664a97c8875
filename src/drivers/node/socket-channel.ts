import net, { type Socket } from "node:net";
import type { Duplex, Readable, Writable } from "node:stream";
import { setImmediate } from "../../base/real-timers.ts";
import type { Scheduler } from "../../scheduler/scheduler.ts";
import { type Endpoint, MOST_LAST_INPUT } from "../driver.ts";
import { disown } from "../system/descriptor-tracker.ts";
import { loadSyscalls } from "../system/syscalls.ts";
import { codeOf } from "../system-error.ts";
import { StreamChannel } from "./stream-channel.ts";
import { catchWriteErrors, stopCatchingWriteErrors } from "./write-errors.ts";

/** The descriptor under a Node socket or server. Node has no public way to ask; on Windows there is none. */
export function descriptorOf(socket: object): number | undefined {
  const fd = (socket as { _handle?: { fd?: unknown } | null })._handle?.fd;
  return typeof fd === "number" && fd >= 0 ? fd : undefined;
}

/** A paused Node socket that owns `fd`. */
export function socketFromDescriptor(fd: number): Socket {
  const options = { fd: disown(fd), readable: true, writable: true, allowHalfOpen: true, pauseOnCreate: true };
  return new net.Socket(options);
}

/** Node skips a setting that it believes to be in force, and on a socket that it took over it believes all to be off. */
export function tuneKeepAlive(socket: Socket, idleSeconds: number | undefined): void {
  socket.setKeepAlive?.(true, (idleSeconds ?? 60) * 1000);
  if (idleSeconds === undefined) socket.setKeepAlive?.(false, 0);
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
    catchWriteErrors(socket, this);
  }

  override detach(): Duplex {
    stopCatchingWriteErrors(this.#socket);
    return super.detach();
  }

  /** Reads what the peer sent, which often says why it hung up, and then fails. The write stays unsent meanwhile. */
  writeFailed(error: Error): void {
    const socket = this.#socket;
    const last = (this.lastInput ??= { chunks: [], complete: false });
    const readBefore = socket.bytesRead;
    socket.resume();
    // Node does not say when it has read all that the system had, so this looks at each of its polls.
    const review = (seen: number, quietPolls: number): void => {
      const { bytesRead } = socket;
      const quiet = bytesRead === seen ? quietPolls + 1 : 0;
      if (!this.inputEnded && !socket.destroyed && quiet < 2 && bytesRead - readBefore < MOST_LAST_INPUT)
        return void setImmediate(review, bytesRead, quiet);
      // Once a write has been told of a reset, reads end too. EPIPE is a reset that came after the peer's end.
      last.complete = this.inputEnded && codeOf(error) === "EPIPE";
      this.finish(error);
    };
    setImmediate(review, readBefore, 0);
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
    if (!on) this.#socket.setNoDelay?.(true); // For the same reason as in tuneKeepAlive.
    this.#socket.setNoDelay?.(on);
  }

  override setKeepAlive(idleSeconds: number | undefined): void {
    tuneKeepAlive(this.#socket, idleSeconds);
  }

  protected override release(stream: Readable | Writable): void {
    this.info("sockname");
    super.release(stream);
  }
}

function addressOf(host: string | undefined, port: number | undefined): Endpoint | undefined {
  return host === undefined ? undefined : { host, port: port! };
}
