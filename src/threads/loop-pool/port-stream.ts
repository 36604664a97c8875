import nodeStream, { type Duplex } from "node:stream";
import type { MessagePort } from "node:worker_threads";
import { systemError } from "../../drivers/system-error.ts";

/** Bytes, the end of the bytes, or the receipt that lets the other side send its next message. */
type Piece = Uint8Array | "end" | "receipt";

/** One end of a byte stream between threads, with one message in flight each way. Destroying it resets the other end. */
export function portStream(port: MessagePort): Duplex {
  let onReceipt: (() => void) | undefined;
  let receiptPending = false;
  let inputEnded = false;
  const post = (piece: Piece): void =>
    port.postMessage(piece, typeof piece === "string" ? [] : [piece.buffer as ArrayBuffer]);
  const stream = new nodeStream.Duplex({
    read() {
      if (receiptPending) post("receipt");
      receiptPending = false;
    },
    write(chunk: Buffer, _encoding, done) {
      onReceipt = done;
      post(new Uint8Array(chunk));
    },
    final(done) {
      post("end");
      done();
    },
    destroy(error, done) {
      port.close();
      done(error);
    },
  });
  port.on("message", (piece: Piece) => {
    if (piece === "receipt") return onReceipt!();
    inputEnded = piece === "end";
    receiptPending = !inputEnded;
    stream.push(piece === "end" ? null : piece);
  });
  port.once("close", () => {
    if (!inputEnded) stream.push(null);
    // What has arrived can still be read; anything more that is written fails.
    const refuse = (done: (error: Error) => void): void => done(systemError("EPIPE", "write"));
    stream._write = (_chunk, _encoding, done) => refuse(done);
    if (stream.writableLength > 0) refuse((error) => stream.destroy(error));
    else if (stream.readableEnded) stream.emit("peerClosed");
    else stream.once("end", () => stream.emit("peerClosed"));
  });
  return stream;
}

/** Carries a connection's bytes to and from the thread at the other end of `port`. */
export function relay(socket: Duplex, port: MessagePort): void {
  const stream = portStream(port);
  socket.on("error", () => stream.destroy()).on("close", () => stream.end(() => stream.destroy()));
  stream.on("error", () => socket.destroy()).on("peerClosed", () => socket.end(() => socket.destroy()));
  socket.pipe(stream).pipe(socket);
}
