/**
 * Node destroys a socket whose write fails, and with it all that the peer sent and we have not read. So the error is
 * caught on its way from `_write`, the method that every Node stream implements, to the stream's own machinery.
 */
import net, { type Socket } from "node:net";
import { otherRuntime } from "../../base/package-location.ts";
import { codeOf, systemError } from "../system-error.ts";

export interface WriteErrorCatcher {
  /** The write never completes, so no other is begun. The catcher must destroy the socket. */
  writeFailed(error: Error): void;
}

type Done = (error?: Error | null) => void;

const INTERCEPTION = Symbol("interception of write errors");

/** Deno cancels the write under way when the connection is reset, and says only that. */
function causeOf(error: Error): Error {
  return otherRuntime === "Deno" && codeOf(error) === "ECANCELED" ? systemError("ECONNRESET", "write") : error;
}

/** A stream has one write under way at a time, so one callback serves them all. */
class Interception {
  done!: Done;
  readonly afterWrite: Done;

  constructor(catcher: WriteErrorCatcher) {
    this.afterWrite = (error) => (error ? catcher.writeFailed(causeOf(error)) : this.done());
  }
}

type Intercepted = Socket & { [INTERCEPTION]?: Interception | undefined };

let original: Socket | undefined;

function intercept(socket: Intercepted, done: Done): Done {
  const interception = socket[INTERCEPTION];
  if (interception === undefined) return done;
  interception.done = done;
  return interception.afterWrite;
}

function write(this: Intercepted, chunk: unknown, encoding: BufferEncoding, done: Done): void {
  original!._write.call(this, chunk, encoding, intercept(this, done));
}

function writev(this: Intercepted, chunks: { chunk: unknown; encoding: BufferEncoding }[], done: Done): void {
  original!._writev!.call(this, chunks, intercept(this, done));
}

/** Does nothing to a stream that has its own way of writing. That one fails as Node has it. */
export function catchWriteErrors(socket: Intercepted, catcher: WriteErrorCatcher): void {
  original ??= net.Socket.prototype;
  if (socket._write !== original._write || socket._writev !== original._writev) return;
  socket[INTERCEPTION] = new Interception(catcher);
  socket._write = write;
  socket._writev = writev;
}

export function stopCatchingWriteErrors(socket: Intercepted): void {
  socket[INTERCEPTION] = undefined;
}
