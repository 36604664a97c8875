import type { Socket } from "node:net";
import type { Duplex } from "node:stream";
import type { TLSSocket } from "node:tls";
import type { Clock } from "../../scheduler/clock.ts";
import type { Scheduler } from "../../scheduler/scheduler.ts";
import { peerHasEverything } from "../system/probes.ts";
import { descriptorOf, type Names, SocketChannel, tuneKeepAlive } from "./socket-channel.ts";

/** What a peer may send, and for how many seconds, before it must have noticed that we have closed. */
const LINGER_BYTES = 256 * 1024;
const LINGER_SECONDS = 0.25;
/** The most of our output that two kernels' buffers hold, which the peer may yet have to read and answer. */
const MOST_UNDER_WAY = 16 * 1024 * 1024;
/** Bytes a second, for guessing when our output has arrived where the system cannot be asked. */
const SLOW_LINK = 256 * 1024;

export class TlsChannel extends SocketChannel {
  override readonly canEndOutput = false;
  readonly #socket: TLSSocket;
  readonly #raw: Duplex;
  readonly #clock: Clock;

  constructor(scheduler: Scheduler, socket: TLSSocket, raw: Duplex, names: Names) {
    super(scheduler, socket, names);
    this.#socket = socket;
    this.#raw = raw;
    this.#clock = scheduler.clock;
  }

  /**
   * Waits for the peer to close too: closing over its unread bytes resets the connection, which could lose ours. A peer
   * that goes on sending instead is cut off, once ours are safe.
   */
  override close(): void {
    const socket = this.#socket;
    const began = this.#clock.now();
    const underWay = Math.min(socket.bytesWritten, MOST_UNDER_WAY);
    const finish = (): void => this.finish();
    let discarded = 0;
    this.discardInput();
    socket.once("close", finish).on("data", ({ length }: Buffer) => {
      const waited = this.#clock.now() - began;
      const tooMuch = (discarded += length) > LINGER_BYTES + underWay;
      if (!socket.writableFinished || !(tooMuch || waited > LINGER_SECONDS)) return;
      if (peerHasEverything(descriptorOf(socket)) ?? (tooMuch || waited > LINGER_SECONDS + underWay / SLOW_LINK))
        finish();
    });
    this.endOutput();
    // Everything has been sent, so a peer that hangs up instead of answering is no error.
    socket.prependListener("error", finish);
  }

  /** On the stream underneath, which a TLS socket reaches only if it is a real one. */
  override setKeepAlive(idleSeconds: number | undefined): void {
    tuneKeepAlive(this.#raw as Socket, idleSeconds);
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
