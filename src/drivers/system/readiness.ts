/**
 * Has Node's own loop say when a descriptor is readable, without reading it.
 *
 * Node has no public way to do that, and koffi's `node.poll` crashes the process when its thread ends. But libuv tells a
 * stream whose read buffer is empty that there is no room, once in each poll for as long as there is input. Node owns
 * such a handle: it closes it with the thread, and calls back in a callback scope.
 *
 * This rests on Node's internal `Pipe` class, so each thread tries it out. If that fails, new loops take the portable
 * driver, and the descriptors that must be watched all the same are looked at on a timer.
 */
import net from "node:net";
import { clearInterval, setImmediate, setInterval } from "../../base/real-timers.ts";
import { outsideScopes } from "../../core/current.ts";
import { disown } from "./descriptor-tracker.ts";
import { AF_UNIX, SOCKET_FLAGS, SOCKET_TYPES } from "./sockets.ts";
import { O_CLOEXEC, MESSAGE_FLAGS, type Syscalls } from "./syscalls.ts";
import { openPipe, type Pipe, pipeOf, startReporting } from "./node-pipe.ts";

/** The trial's input is one byte and its end, so a third report shows that it was not read. */
const [TRIAL_REPORTS, TRIAL_POLLS] = [3, 5];
/** How often the fallback looks, for when `Pipe` fails its trial. */
const TIMER_INTERVAL_MS = 1;

/** False once `Pipe` has failed its trial. */
let pipesReport: boolean | undefined;
const watches = new Set<ReadinessWatch>();

/** What can be checked at once is; whether reports come is known a few polls later. */
function tryOut(syscalls: Syscalls): boolean {
  const pair = new Int32Array(new ArrayBuffer(8));
  syscalls.check(syscalls.socketpair(AF_UNIX, SOCKET_TYPES.stream | SOCKET_FLAGS, 0, pair), "socketpair");
  syscalls.sendto(pair[1]!, Buffer.alloc(1), 1, MESSAGE_FLAGS, null, 0);
  syscalls.close(pair[1]!);
  const socket = new net.Socket({ fd: disown(pair[0]!), readable: false }).unref();
  const pipe = pipeOf(socket);
  let reports = 0;
  const count = (): void => void (++reports === TRIAL_REPORTS && socket.destroy());
  const judge = (pollsLeft: number): void => {
    if (reports >= TRIAL_REPORTS) return;
    if (pollsLeft > 0) return void setImmediate(judge, pollsLeft - 1);
    socket.destroy();
    pipesReport = false;
    for (const watch of watches) watch.useTimer();
  };
  if (pipe !== undefined && startReporting(pipe, count)) {
    setImmediate(judge, TRIAL_POLLS);
    return true;
  }
  socket.destroy();
  return false;
}

export function nodeReportsReadiness(syscalls: Syscalls): boolean {
  return (pipesReport ??= outsideScopes(() => tryOut(syscalls)));
}

/** Owns a new epoll set, and calls back while it may be readable. It does not keep the thread alive until asked to. */
export class ReadinessWatch {
  readonly fd: number;
  readonly #onReadable: () => void;
  readonly #closeDescriptor: () => void;
  readonly #pipe: Pipe | undefined;
  #timer: NodeJS.Timeout | undefined;
  #onTimer = false;
  #paused = false;
  #keepsAlive = false;

  constructor(syscalls: Syscalls, onReadable: () => void) {
    const usePipe = nodeReportsReadiness(syscalls);
    const created = syscalls.check(syscalls.epollCreate(O_CLOEXEC), "epoll_create1");
    const fd = usePipe ? disown(created) : created;
    const pipe = usePipe ? outsideScopes(() => openPipe(fd)) : undefined;
    this.#onReadable = onReadable;
    this.#pipe = pipe;
    this.#closeDescriptor = pipe === undefined ? () => syscalls.close(fd) : () => pipe.close();
    this.fd = fd;
    this.#pipe?.unref();
    watches.add(this);
    if (pipe === undefined || !startReporting(pipe, onReadable)) this.useTimer();
  }

  keepAlive(on: boolean): void {
    this.#keepsAlive = on;
    if (this.#onTimer) this.#setTimer();
    else if (on) this.#pipe!.ref();
    else this.#pipe!.unref();
  }

  setPaused(paused: boolean): void {
    if (paused === this.#paused) return;
    this.#paused = paused;
    if (this.#onTimer) this.#setTimer();
    else if (paused) this.#pipe!.readStop();
    else this.#pipe!.readStart();
  }

  useTimer(): void {
    this.#onTimer = true;
    this.#pipe?.readStop();
    this.#pipe?.unref();
    this.#setTimer();
  }

  close(): void {
    watches.delete(this);
    clearInterval(this.#timer);
    this.#closeDescriptor();
  }

  #setTimer(): void {
    clearInterval(this.#timer);
    if (!this.#keepsAlive || this.#paused) return;
    this.#timer = outsideScopes(() => setInterval(this.#onReadable, TIMER_INTERVAL_MS));
  }
}
