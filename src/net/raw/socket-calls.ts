/** The `sock*` calls. Each tries its system call, and waits only for readiness, so a cancelled one has moved nothing. */
import { Wait } from "../../core/coroutine.ts";
import { requireInteger, RuntimeError, show } from "../../base/errors.ts";
import { PARK, type Polled, type Steps, type Strand } from "../../core/strand.ts";
import { formatEndpoint } from "../../drivers/address.ts";
import { copyOf, toBytes } from "../../drivers/bytes.ts";
import type { Endpoint } from "../../drivers/driver.ts";
import { READABLE, WRITABLE } from "../../drivers/linux/poller.ts";
import {
  decodeEndpoint,
  disconnect,
  emptySockaddr,
  encodeEndpoint,
  getOption,
  SOCKET_FLAGS,
  sockaddr,
  sockaddrLength,
} from "../../drivers/system/sockets.ts";
import { EAGAIN, EINPROGRESS, EINTR, MESSAGE_FLAGS } from "../../drivers/system/syscalls.ts";
import { systemError } from "../../drivers/system-error.ts";
import { Descriptors, type Direction } from "./descriptors.ts";
import { Socket, type SocketFamily } from "./socket.ts";
import { requireData } from "../../transports/writing-transport.ts";
import type { GivenAddress } from "../../transports/addresses.ts";
import { Network, resolve } from "../network.ts";
import type { LoopCore } from "../../core/loop/loop-core.ts";

/** No single receive gives more than this; it is above the largest datagram. */
const LARGEST_RECEIVE = 256 * 1024;
const [EISCONN, EALREADY] = [106, 114];
let scratch: Buffer | undefined;

function requireSocket(socket: Socket): Socket {
  if (socket instanceof Socket) return socket;
  throw new TypeError(`expected a Socket of asyncio-ts, not ${show(socket)}`);
}

/** Stops watching the moment it is woken or cancelled, so that the next call need not wait for its task to run. */
class Readiness extends Wait<void> {
  readonly #descriptors: Descriptors;
  readonly #socket: Socket;
  readonly #fd: number;
  readonly #direction: Direction;
  #strand: Strand | undefined;

  constructor(loop: LoopCore, socket: Socket, direction: Direction) {
    super();
    this.#descriptors = Descriptors.of(loop);
    this.#socket = socket;
    this.#fd = socket.fileno();
    this.#direction = direction;
  }

  requireFree(): void {
    if (this.#descriptors.reaction(this.#fd, this.#direction) === undefined) return;
    throw new RuntimeError(`something else is already waiting to ${this.#verb} this socket: only one may at a time`);
  }

  poll(strand: Strand): Polled<void> {
    if (this.#strand !== undefined) return;
    this.requireFree();
    this.#socket.watchedBy(this.#descriptors);
    this.#descriptors.add(this.#fd, this.#direction, this.#wake);
    this.#strand = strand;
    return PARK;
  }

  override interrupt(strand: Strand): boolean {
    this.abandon();
    return super.interrupt(strand);
  }

  override abandon(): void {
    const descriptors = this.#descriptors;
    if (descriptors.reaction(this.#fd, this.#direction) === this.#wake) descriptors.remove(this.#fd, this.#direction);
  }

  describe(): string {
    return `${this.#verb} descriptor ${this.#fd}`;
  }

  get #verb(): string {
    return this.#direction === READABLE ? "read from" : "write to";
  }

  readonly #wake = (): void => {
    this.abandon();
    this.#strand!.wake();
  };
}

/** Where each socket's unfinished connect is going. The kernel carries on with one that was cancelled. */
const unfinishedConnects = new WeakMap<Socket, string>();

function* retry(
  loop: LoopCore,
  socket: Socket,
  direction: Direction,
  name: string,
  call: (fd: number) => number,
): Steps<number> {
  for (const { syscalls } = requireSocket(socket); ;) {
    const result = syscalls.orError(call(socket.fileno()));
    if (result >= 0) return result;
    if (result === -EAGAIN) yield* new Readiness(loop, socket, direction);
    else if (result !== -EINTR) throw systemError(-result, name);
  }
}

function* resolveFor(loop: LoopCore, socket: Socket, address: GivenAddress | string): Steps<Endpoint> {
  const endpoint = requireSocket(socket).endpoint(address, 1);
  if (typeof endpoint === "string" || socket.family === "unix") return endpoint;
  const { host, port } = (yield* resolve(Network.of(loop), endpoint, socket.family))[0]!;
  return { host, port };
}

function receive(loop: LoopCore, socket: Socket, target: Uint8Array): Steps<number> {
  return retry(loop, socket, READABLE, "recv", (fd) =>
    socket.syscalls.recvfrom(fd, target, target.length, MESSAGE_FLAGS, emptySockaddr(), sockaddrLength),
  );
}

function scratchFor(most: number): Buffer {
  return (scratch ??= Buffer.allocUnsafeSlow(LARGEST_RECEIVE)).subarray(0, requireInteger(most, "the size", 0));
}

export function* sockRecvInto(loop: LoopCore, socket: Socket, target: Uint8Array): Steps<number> {
  if (!(target instanceof Uint8Array))
    throw new TypeError(`expected a Uint8Array to receive into, not ${show(target)}`);
  // The kernel would wait for input that there is no room for, and then drop a datagram.
  if (target.length === 0 && requireSocket(socket).fileno() >= 0) return 0;
  return yield* receive(loop, socket, target);
}

export function* sockRecv(loop: LoopCore, socket: Socket, most: number): Steps<Buffer> {
  const target = scratchFor(most);
  return copyOf(target.subarray(0, yield* sockRecvInto(loop, socket, target)));
}

export function* sockRecvFrom(
  loop: LoopCore,
  socket: Socket,
  most: number,
): Steps<{ data: Buffer; address: Endpoint }> {
  const target = scratchFor(most);
  const data = copyOf(target.subarray(0, yield* receive(loop, socket, target)));
  return { data, address: decodeEndpoint(socket.syscalls) };
}

export function* sockSendAll(loop: LoopCore, socket: Socket, data: Uint8Array | string): Steps<void> {
  requireData(data);
  let rest = toBytes(data);
  const send = (fd: number): number => socket.syscalls.sendto(fd, rest, rest.length, MESSAGE_FLAGS, null, 0);
  do rest = rest.subarray(yield* retry(loop, socket, WRITABLE, "send", send));
  while (rest.length > 0);
}

export function* sockSendTo(
  loop: LoopCore,
  socket: Socket,
  data: Uint8Array | string,
  address: GivenAddress | string,
): Steps<number> {
  requireData(data);
  const bytes = toBytes(data);
  const endpoint = yield* resolveFor(loop, socket, address);
  const { syscalls } = socket;
  return yield* retry(loop, socket, WRITABLE, "sendto", (fd) =>
    syscalls.sendto(fd, bytes, bytes.length, MESSAGE_FLAGS, sockaddr, encodeEndpoint(syscalls, endpoint)),
  );
}

export function* sockConnect(loop: LoopCore, socket: Socket, address: GivenAddress | string): Steps<void> {
  const endpoint = yield* resolveFor(loop, socket, address);
  const { syscalls } = socket;
  const fd = socket.fileno();
  const connect = (): number => -syscalls.orError(syscalls.connect(fd, sockaddr, encodeEndpoint(syscalls, endpoint)));
  const writable = new Readiness(loop, socket, WRITABLE);
  const earlier = unfinishedConnects.get(socket);
  const target = formatEndpoint(endpoint);
  if (earlier !== undefined) writable.requireFree();
  if (earlier !== undefined && earlier !== target) disconnect(syscalls, fd);
  let errno = connect();
  if (earlier === target && errno === EISCONN) errno = 0;
  else if (earlier === target && errno !== 0 && errno !== EALREADY) errno = connect(); // That was the earlier one's error.
  if (errno === EINPROGRESS || errno === EALREADY) {
    unfinishedConnects.set(socket, target);
    yield* writable;
    errno = getOption(syscalls, socket.fileno(), "error");
  }
  unfinishedConnects.delete(socket);
  if (errno !== 0) throw systemError(errno, "connect", endpoint);
}

export function* sockAccept<F extends SocketFamily>(
  loop: LoopCore,
  listener: Socket<F>,
): Steps<{ socket: Socket<F>; address: Endpoint }> {
  const fd = yield* retry(loop, listener, READABLE, "accept", (listening) =>
    listener.syscalls.accept4(listening, emptySockaddr(), sockaddrLength, SOCKET_FLAGS),
  );
  const address = decodeEndpoint(listener.syscalls);
  return { socket: new Socket({ family: listener.family, fd }), address };
}
