import type { TimerHandle } from "../../core/handle.ts";
import type { Acceptor, AdoptedListener, Endpoint, Listener } from "../driver.ts";
import { systemError } from "../system-error.ts";
import { LinuxChannel, type LoopIo } from "./linux-channel.ts";
import { type Pollable, READABLE } from "./poller.ts";
import { decodeEndpoint, emptySockaddr, nameOf, SOCKET_FLAGS, sockaddrLength } from "../system/sockets.ts";
import { EAGAIN } from "../system/syscalls.ts";
import type { LoopCore } from "../../core/loop/loop-core.ts";

const MOST_ACCEPTS_A_WAKE_UP = 128;
/** It tries again on a timer, since nothing says when a descriptor has been freed. */
const RETRY_DELAY = 0.1;
/** Seconds without a failure after which a new one is reported again. */
const QUIET_PERIOD = 5;
/** ENOMEM, ENFILE, EMFILE and ENOBUFS. Any other error concerns one client, who has already gone. */
const EXHAUSTED = [12, 23, 24, 105];

export class LinuxListener implements Listener, AdoptedListener, Pollable {
  readonly fd: number;
  readonly endpoint: Endpoint;
  interest = 0;
  inBackground = false;
  readonly #loop: LoopCore;
  readonly #io: LoopIo;
  readonly #backlog: number | undefined;
  readonly #acceptor: Acceptor;
  #retry: TimerHandle | undefined;
  #lastFailure = -Infinity;

  /** With no `backlog`, the descriptor is listening already. */
  constructor(loop: LoopCore, io: LoopIo, fd: number, backlog: number | undefined, acceptor: Acceptor) {
    this.#loop = loop;
    this.#io = io;
    this.#backlog = backlog;
    this.#acceptor = acceptor;
    this.fd = fd;
    this.endpoint = nameOf(io.syscalls, this.fd, "getsockname")!;
  }

  start(): void {
    const { syscalls, poller } = this.#io;
    if (this.#backlog !== undefined) syscalls.check(syscalls.listen(this.fd, this.#backlog), "listen", this.endpoint);
    poller.watch(this, READABLE);
  }

  keepProcessAlive(on: boolean): void {
    const { poller } = this.#io;
    const { interest } = this;
    poller.watch(this, 0);
    this.inBackground = !on;
    poller.watch(this, interest);
  }

  close(): void {
    this.#retry?.cancel();
    this.#io.poller.watch(this, 0);
    this.#io.syscalls.close(this.fd);
  }

  ready(): void {
    const { syscalls } = this.#io;
    for (let i = 0; i < MOST_ACCEPTS_A_WAKE_UP && this.interest !== 0; i++) {
      const fd = syscalls.orError(syscalls.accept4(this.fd, emptySockaddr(), sockaddrLength, SOCKET_FLAGS));
      if (fd >= 0) this.#acceptor.accepted(new LinuxChannel(this.#io, fd, decodeEndpoint(syscalls)));
      else if (fd === -EAGAIN) return;
      else if (EXHAUSTED.includes(-fd)) return this.#backOff(-fd);
    }
  }

  /** Clients wait in the kernel's backlog meanwhile. */
  #backOff(errno: number): void {
    const { poller } = this.#io;
    const now = this.#loop.facade.time();
    const isNews = now - this.#lastFailure > QUIET_PERIOD;
    this.#lastFailure = now;
    poller.watch(this, 0);
    this.#retry = this.#loop.facade.callLater(RETRY_DELAY, () => poller.watch(this, READABLE));
    if (isNews) this.#acceptor.acceptFailed(systemError(errno, "accept"));
  }
}
