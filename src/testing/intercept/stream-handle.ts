/**
 * What a `net.Socket` has in place of a TCP handle. Everything above it is Node's own code, with Node's own behaviour.
 *
 * It gets no events once its host has crashed or its simulation has ended, like a process that has died.
 */
import type { Socket } from "node:net";
import { isError } from "../../base/realm.ts";
import { Deque } from "../../base/deque.ts";
import { captureAsyncContext } from "../../core/current.ts";
import { familyOf } from "../../drivers/address.ts";
import type { Address, ChannelOwner, Endpoint, LastInput } from "../../drivers/driver.ts";
import { codeOf, errnoOf } from "../../drivers/system-error.ts";
import { connectFrom } from "../network/connecting.ts";
import type { Machine } from "../network/fabric.ts";
import type { SimulatedChannel } from "../network/simulated-channel.ts";
import { type JSStream, jsStreamClass, ownerOf, releaseParser, type Request } from "./node-internals.ts";
import type { World } from "./world.ts";

/** As libuv reads. Node's HTTP parser can pause only between two reads. */
const LARGEST_READ = 64 * 1024;
/** Idle seconds before the first probe, on Linux, for a socket that names none. */
const SYSTEM_KEEP_ALIVE = 7200;

/** Fills in an address as libuv does. */
export function report(endpoint: unknown, out: object): number {
  if (endpoint === undefined) return errnoOf("ENOTCONN");
  if (typeof endpoint === "string") return 0;
  const { host, port } = endpoint as Address;
  Object.assign(out, { address: host, family: `IPv${familyOf(host)}`, port });
  return 0;
}

/** Where a connection to `host` really goes. */
function destination(host: string): string {
  return host === "0.0.0.0" ? "127.0.0.1" : host === "::" ? "::1" : host.replace(/^::ffff:(?=\d+\.)/i, "");
}

export class StreamLink implements ChannelOwner {
  readonly world: World;
  readonly handle: JSStream;
  /** The TLS socket that reads it, if any. */
  secureSocket: Socket | undefined;
  /** When it first read after its latest write, in virtual seconds: on a server, when the request began. */
  inputSince: number;
  #wroteLast = false;
  readonly #machine: Machine;
  readonly #asyncContext = captureAsyncContext();
  readonly #spareAtEnd: () => void;
  #channel: SimulatedChannel | undefined;
  #local: Address | undefined;
  #abandonConnect: (() => void) | undefined;
  /** What the channel has delivered and Node has not read. An error is the last. */
  readonly #input = new Deque<Buffer | "end" | Error>();
  #reading = false;
  #readQueued = false;
  #write: Request | undefined;
  #failure: string | undefined;
  #closed = false;

  constructor(world: World, machine: Machine, accepted?: SimulatedChannel) {
    this.world = world;
    this.#machine = machine;
    this.inputSince = world.now();
    this.handle = new (Handle ??= defineHandle())(this);
    this.#spareAtEnd = world.atEnd(() => releaseParser(this.#socket));
    if (accepted !== undefined) this.#open(accepted);
  }

  get isClosed(): boolean {
    return this.#closed;
  }

  get #socket(): Socket | undefined {
    return this.secureSocket ?? ownerOf(this.handle);
  }

  get #alive(): boolean {
    return this.#machine.up && this.world.live;
  }

  /** `undefined` if nothing can be done with it. */
  get channel(): SimulatedChannel | undefined {
    return this.#alive && !this.#closed && this.#failure === undefined ? this.#channel : undefined;
  }

  name(end: "sockname" | "peername"): unknown {
    return this.#channel?.info(end) ?? (end === "sockname" ? this.#local : undefined);
  }

  bind(host: string, port: number): number {
    this.#local = { host, port };
    return 0;
  }

  connect(request: Request, address: string, port: number | undefined): number {
    if (!this.world.live) return errnoOf("ENETDOWN");
    const remote: Endpoint = port === undefined ? address : { host: destination(address), port };
    const local =
      this.#local && typeof remote !== "string" && /^(0\.0\.0\.0|::)$/.test(this.#local.host)
        ? { ...this.#local, host: this.#machine.sourceFor(remote.host) }
        : this.#local;
    try {
      this.#abandonConnect = connectFrom(this.world.fabric, this.#machine, remote, local, (outcome) => {
        this.#abandonConnect = undefined;
        if (!isError(outcome)) this.#open(outcome as SimulatedChannel);
        const status = isError(outcome) ? errnoOf(codeOf(outcome)!) : 0;
        this.#deliver(() => request.oncomplete(status, this.handle, request, true, true));
      });
      return 0;
    } catch (error) {
      return errnoOf(codeOf(error)!);
    }
  }

  setReading(reading: boolean): number {
    this.#reading = reading;
    this.channel?.setReading(reading);
    this.#readSoon();
    return 0;
  }

  write(request: Request, chunks: Buffer[]): number {
    if (this.#failure !== undefined) return errnoOf("EPIPE");
    this.#write = request;
    this.#wroteLast = true;
    this.world.noteActivity();
    for (const chunk of chunks) this.channel?.write(chunk);
    this.channel?.flush();
    if (chunks.every(({ length }) => length === 0)) this.sent();
    return 0;
  }

  /** A write that the kernel takes whole ends at once, and code relies on that when it destroys a socket next. */
  finishWriteIfSent(): void {
    if (this.channel?.unsent === 0) this.#finishWrite(this.#write, 0);
  }

  shutDown(request: Request): number {
    this.channel?.endOutput();
    this.#deliver(() => this.handle.finishShutdown(request, 0));
    return 0;
  }

  close(how: "close" | "reset", done: (() => void) | undefined): number {
    const { channel } = this;
    this.#closed = true;
    if (this.#alive) this.#abandonConnect?.();
    // As in TCP, closing over unread input resets the connection.
    if (how === "reset" || this.#input.peek() instanceof Uint8Array) channel?.sever();
    else channel?.destroy();
    // Even on a host that has crashed, so that the cleanup of its tasks can end.
    this.world.deliver(this.#asyncContext, () => {
      this.#finishWrite(this.#write, errnoOf("ECANCELED"));
      done?.();
      this.#spareAtEnd();
    });
    return 0;
  }

  received(chunk: Buffer): void {
    for (let at = 0; at < chunk.length; at += LARGEST_READ) this.#input.push(chunk.subarray(at, at + LARGEST_READ));
    this.#readSoon();
  }

  inputEnded(): void {
    this.#input.push("end");
    this.#readSoon();
  }

  sent(): void {
    const request = this.#write;
    if (request !== undefined && this.channel?.unsent === 0) this.#deliver(() => this.#finishWrite(request, 0));
  }

  closed(error: Error | undefined, last?: LastInput): void {
    if (this.#closed) return;
    const code = (this.#failure = codeOf(error) ?? "ECONNRESET");
    const request = this.#write;
    if (request !== undefined) this.#deliver(() => this.#finishWrite(request, errnoOf(code)));
    for (const chunk of last?.chunks ?? []) this.received(chunk);
    this.#input.push(Object.assign(new Error(`read ${code}`), { errno: errnoOf(code), code, syscall: "read" }));
    this.#readSoon();
  }

  #open(channel: SimulatedChannel): void {
    this.#channel = channel;
    channel.open(this);
    this.setReading(this.#reading);
  }

  #deliver(callback: () => void): void {
    this.world.deliver(this.#asyncContext, () => {
      this.world.noteActivity();
      if (this.#alive && !this.#closed) callback();
    });
  }

  #finishWrite(request: Request | undefined, errno: number): void {
    if (request === undefined || request !== this.#write) return;
    this.#write = undefined;
    this.handle.finishWrite(request, errno);
  }

  #readSoon(): void {
    if (this.#readQueued || !this.#reading || this.#input.size === 0) return;
    this.#readQueued = true;
    this.#deliver(this.#read);
  }

  readonly #read = (): void => {
    this.#readQueued = false;
    if (!this.#reading) return;
    const input = this.#input.shift();
    if (this.#wroteLast) this.inputSince = this.world.now();
    this.#wroteLast = false;
    // libuv reads no further than the end, so a reset that follows it is noticed only by a write.
    if (input === "end") this.#reading = false;
    this.#readSoon();
    if (input === "end") this.handle.emitEOF();
    else if (input instanceof Uint8Array) this.handle.readBuffer(input);
    else this.#socket?.destroy(input);
  };
}

const links = new WeakMap<object, StreamLink>();

export function linkOf(handle: object | null | undefined): StreamLink | undefined {
  return handle == null ? undefined : links.get(handle);
}

let Handle: (new (link: StreamLink) => JSStream) | undefined;

/** The methods of Node's TCP handle, and those that a `JSStream` calls. */
function defineHandle(): new (link: StreamLink) => JSStream {
  return class SimulatedHandle extends jsStreamClass() {
    readonly #link: StreamLink;

    constructor(link: StreamLink) {
      super();
      this.#link = link;
      links.set(this, link);
    }

    isClosing(): boolean {
      return this.#link.isClosed;
    }
    onreadstart(): number {
      return this.#link.setReading(true);
    }
    onreadstop(): number {
      return this.#link.setReading(false);
    }
    onwrite(request: Request, chunks: Buffer[]): number {
      return this.#link.write(request, chunks);
    }
    onshutdown(request: Request): number {
      return this.#link.shutDown(request);
    }
    connect(request: Request, address: string, port?: number): number {
      return this.#link.connect(request, address, port);
    }
    connect6(request: Request, address: string, port: number): number {
      return this.#link.connect(request, address, port);
    }
    bind(host: string, port: number): number {
      return this.#link.bind(host, port);
    }
    bind6(host: string, port: number): number {
      return this.#link.bind(host, port);
    }
    close(done?: () => void): number {
      return this.#link.close("close", done);
    }
    reset(done?: () => void): number {
      return this.#link.close("reset", done);
    }
    getsockname(out: object): number {
      return report(this.#link.name("sockname"), out);
    }
    getpeername(out: object): number {
      return report(this.#link.name("peername"), out);
    }
    setKeepAlive(on: boolean, idleSeconds: number): number {
      this.#link.channel?.setKeepAlive(on ? idleSeconds || SYSTEM_KEEP_ALIVE : undefined);
      return 0;
    }
    setNoDelay(): number {
      return 0;
    }
    ref(): void {}
    unref(): void {}
  };
}
