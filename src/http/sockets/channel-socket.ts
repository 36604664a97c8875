/**
 * A `net.Socket` whose bytes go through a driver's channel.
 *
 * Whatever it does not do itself reads `_handle`: TLS, sending it to a child, a reset, `unref`, the end of HTTP on an
 * upgrade. At that read the descriptor is handed to Node, and from then on the same object is an ordinary socket.
 */
import net, { type AddressInfo, type Socket, type SocketConstructorOpts } from "node:net";
import { setImmediate } from "../../base/real-timers.ts";
import type { Channel, Endpoint } from "../../drivers/driver.ts";
import { attachDescriptor, connectionEnded, HANDLE, parseFromHandle, type SocketInternals } from "./node-internals.ts";
import { type Done, type ParsedSocket, type Piece, SocketLink } from "./socket-link.ts";

export function addressInfo(endpoint: unknown): Partial<AddressInfo> {
  if (typeof endpoint !== "object") return {};
  const { host, port } = endpoint as Exclude<Endpoint, string>;
  return { address: host, family: host.includes(":") ? "IPv6" : "IPv4", port };
}

const DROP = Symbol("asyncio-ts.drop");
const MOVE = Symbol("asyncio-ts.move");

/** Destroys a socket without waiting for anything to be sent. */
export function dropNow(socket: Socket & { [DROP]?(): void }): void {
  socket.destroy();
  socket[DROP]?.();
}

/** Between two requests, makes it an ordinary socket of Node's, unless it is in the middle of anything. */
export function moveToNode(socket: Socket & { [MOVE]?(): void }): void {
  socket[MOVE]?.();
}

export function isOverChannel(socket: Socket): boolean {
  return DROP in socket;
}

/** Made on first use, so that importing the library does not load `node:net`. */
function defineClass(): new (channel: Channel, options: SocketConstructorOpts) => Socket {
  const Base = net.Socket as unknown as new (options: SocketConstructorOpts) => SocketInternals;

  return class Socket extends Base {
    readonly #link: SocketLink;
    #handedOver = false;
    /** Node's HTTP server looks for a handle on these events, and does without. */
    #pausingOrResuming = false;

    constructor(channel: Channel, options: SocketConstructorOpts) {
      super(options);
      this.#link = new SocketLink(this, channel);
      channel.open(this.#link);
    }

    get _handle(): unknown {
      if (#link in this && !this.#handedOver && !this.#pausingOrResuming && !this.destroyed) {
        const { parser, _paused } = this as ParsedSocket;
        const beingSetUp = parser != null && _paused === undefined;
        if (!beingSetUp) this.#handOver();
      }
      return HANDLE.get(this);
    }

    set _handle(handle: unknown) {
      HANDLE.set(this, handle);
    }

    #handOver(): void {
      const link = this.#link;
      const detached = link.channel.detachWithUnsent?.();
      if (detached === undefined) return;
      this.#handedOver = true;
      link.handOver((sent) => {
        attachDescriptor(this, detached.fd);
        link.bytesWritten -= detached.unsent.length;
        if (detached.unsent.length > 0) super._write(detached.unsent, "buffer" as BufferEncoding, sent);
        else sent();
        if (this.timeout) super.setTimeout(this.timeout);
        if (link.reading) super._read(0);
      });
    }

    override emit(event: string | symbol, ...args: unknown[]): boolean {
      if (event !== "pause" && event !== "resume") return super.emit(event, ...args);
      const before = this.#pausingOrResuming;
      this.#pausingOrResuming = true;
      try {
        return super.emit(event, ...args);
      } finally {
        this.#pausingOrResuming = before;
      }
    }

    override _read(size: number): void {
      if (this.#handedOver) super._read(size);
      else this.#link.setReading(true);
    }

    override _write(chunk: Buffer | string, encoding: BufferEncoding, done: Done): void {
      if (this.#handedOver) return super._write(chunk, encoding, done);
      this.#link.write(chunk, encoding);
      this.#link.written(done);
    }

    override _writev(pieces: Piece[], done: Done): void {
      if (this.#handedOver) return super._writev!(pieces, done);
      for (const { chunk, encoding } of pieces) this.#link.write(chunk, encoding);
      this.#link.written(done);
    }

    override _final(done: Done): void {
      if (this.#handedOver) return super._final(done);
      this.#link.whenSent((error) => {
        if (error || this.destroyed) return done(error);
        if (this.#handedOver) return super._final(done);
        this.#link.channel.endOutput();
        setImmediate(done);
      });
    }

    override _destroy(error: Error | null, done: (error?: Error | null) => void): void {
      if (this.#handedOver) return super._destroy(error, done);
      this.#link.close(Boolean(error), () => this.emit("close", Boolean(error)));
      done(error);
      connectionEnded(this);
    }

    [DROP](): void {
      this.#link.drop();
    }

    [MOVE](): void {
      const onlyParserReads = this.readableFlowing && this.readableLength === 0 && this.listenerCount("data") === 1;
      if (this.#handedOver || !this.writable || !onlyParserReads || !this.#link.awaitsInput) return;
      // Node would drop, on a timeout, what has counted as written and is still unsent.
      this.#link.channel.flush();
      if (this.#link.channel.unsent > 0) return;
      this.#handOver();
      parseFromHandle(this);
    }

    override setTimeout(milliseconds: number, callback?: () => void): this {
      // Node's own says what is wrong with a bad delay.
      if (this.#handedOver || this.destroyed || !(Number.isFinite(milliseconds) && milliseconds >= 0)) {
        return super.setTimeout(milliseconds, callback);
      }
      (this as { timeout?: number }).timeout = milliseconds;
      this.#link.timer.set(milliseconds);
      if (callback === undefined) return this;
      return milliseconds === 0 ? this.off("timeout", callback) : this.once("timeout", callback);
    }

    override setNoDelay(on = true): this {
      // Node skips a setting that it believes to be in force, and on a socket that it took over it believes all to be off.
      if (this.#handedOver) return super.setNoDelay(true) && super.setNoDelay(on);
      if (!this.destroyed) this.#link.channel.setNoDelay(Boolean(on));
      return this;
    }

    override setKeepAlive(...args: [on?: boolean, milliseconds?: number]): this {
      const [on, milliseconds = 0] = args;
      if (this.#handedOver || args.length > 2 || typeof on === "object") return super.setKeepAlive(...args);
      if (!this.destroyed) this.#link.channel.setKeepAlive(on ? Math.trunc(milliseconds / 1000) : undefined);
      return this;
    }

    override ref(): this {
      return this.#handedOver ? super.ref() : this;
    }

    override _getpeername(): Partial<AddressInfo> {
      return (
        this._peername ?? (this.destroyed ? {} : (this._peername = addressInfo(this.#link.channel.info("peername"))))
      );
    }

    override _getsockname(): Partial<AddressInfo> {
      return this.destroyed ? {} : (this._sockname ??= addressInfo(this.#link.channel.info("sockname")));
    }

    override get pending(): boolean {
      return this.destroyed;
    }

    override get bufferSize(): number {
      return (this.destroyed ? undefined : this.writableLength) as number;
    }

    override get bytesRead(): number {
      return this.#link.bytesRead + (this.#handedOver ? super.bytesRead : 0);
    }

    override get _bytesDispatched(): number {
      return this.#link.bytesWritten + (this.#handedOver ? super._bytesDispatched : 0);
    }
  };
}

let ChannelSocket: ReturnType<typeof defineClass> | undefined;

export function socketOver(channel: Channel, options: SocketConstructorOpts): Socket {
  return new (ChannelSocket ??= defineClass())(channel, options);
}
