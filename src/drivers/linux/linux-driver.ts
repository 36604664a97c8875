import type { Steps } from "../../core/strand.ts";
import type {
  Acceptor,
  Address,
  AdoptedListener,
  Channel,
  Connected,
  Driver,
  Endpoint,
  Listener,
  ListenOptions,
} from "../driver.ts";
import { openDatagram } from "../node/datagram-channel.ts";
import { lookUp } from "../node/look-up.ts";
import { systemError } from "../system-error.ts";
import { Batch } from "./batch.ts";
import { Inbox } from "./inbox.ts";
import { own } from "../system/descriptor-tracker.ts";
import { LinuxChannel, type LoopIo } from "./linux-channel.ts";
import { LinuxListener } from "./linux-listener.ts";
import { Outbox } from "./outbox.ts";
import { type Pollable, Poller, WRITABLE } from "./poller.ts";
import type { Ring } from "./ring.ts";
import {
  bindSocket,
  boundSocket,
  domainOf,
  encodeEndpoint,
  getOption,
  nameOf,
  newSocket,
  setOption,
  sockaddr,
} from "../system/sockets.ts";
import { EINPROGRESS, type Syscalls } from "../system/syscalls.ts";
import type { LoopCore } from "../../core/loop/loop-core.ts";

/** Stream sockets on epoll, with their transfers batched through io_uring if there is a ring. */
export class LinuxDriver implements Driver {
  readonly name: "epoll" | "uring";
  readonly lookUp = lookUp;
  readonly openDatagram = openDatagram;
  readonly #loop: LoopCore;
  readonly #io: LoopIo;

  constructor(loop: LoopCore, syscalls: Syscalls, ring: Ring | undefined) {
    this.name = ring === undefined ? "epoll" : "uring";
    this.#loop = loop;
    loop.onClose(() => ring?.close());
    // Two batches, because a write may be flushed while the results of reads are still being delivered.
    const inbox = new Inbox(syscalls, new Batch(syscalls, ring));
    const outbox = new Outbox(syscalls, loop.scheduler, new Batch(syscalls, ring));
    const poller = Poller.of(loop, syscalls);
    poller.afterEachRound(() => inbox.receiveAll());
    this.#io = { syscalls, poller, inbox, outbox };
  }

  connect(remote: Endpoint, local: Address | undefined, connected: Connected): () => void {
    const { syscalls, poller } = this.#io;
    const fd = newSocket(syscalls, domainOf(remote), "stream");
    const conclude = (errno: number): void => {
      poller.watch(attempt, 0);
      if (errno !== 0) syscalls.close(fd);
      connected(errno === 0 ? this.#channel(fd, remote) : systemError(errno, "connect", remote));
    };
    const attempt: Pollable = { fd, interest: 0, ready: () => conclude(getOption(syscalls, fd, "error")) };
    const abandon = (): void => {
      poller.watch(attempt, 0);
      syscalls.close(fd);
    };
    let errno: number;
    try {
      if (local !== undefined) {
        setOption(syscalls, fd, "reuseAddress", 1);
        bindSocket(syscalls, fd, local);
      }
      errno = -syscalls.orError(syscalls.connect(fd, sockaddr, encodeEndpoint(syscalls, remote)));
      if (errno === EINPROGRESS) poller.watch(attempt, WRITABLE);
    } catch (error) {
      abandon();
      throw error;
    }
    if (errno !== EINPROGRESS) conclude(errno);
    return abandon;
  }

  *listen(endpoint: Endpoint, options: ListenOptions, acceptor: Acceptor): Steps<Listener> {
    const fd = boundSocket(this.#io.syscalls, endpoint, "stream", options.reusePort);
    return new LinuxListener(this.#loop, this.#io, fd, options.backlog, acceptor);
  }

  adoptListener(fd: number, acceptor: Acceptor): AdoptedListener {
    const listener = new LinuxListener(this.#loop, this.#io, own(fd), undefined, acceptor);
    listener.start();
    return listener;
  }

  adopt(fd: number): Channel {
    setOption(this.#io.syscalls, fd, "noDelay", 1);
    return this.#channel(own(fd), undefined);
  }

  #channel(fd: number, fallbackName: Endpoint | undefined): Channel {
    return new LinuxChannel(this.#io, fd, nameOf(this.#io.syscalls, fd, "getpeername") ?? fallbackName);
  }
}
