/** Between our readers and writers and Node's streams, both ways. */
import nodeStream, { type Readable, type Writable } from "node:stream";
import type { Coroutine } from "../core/coroutine.ts";
import { currentScope } from "../core/current.ts";
import { Listener } from "../core/future.ts";
import type { Task } from "../core/task.ts";
import { attach } from "../net/connect.ts";
import { readChannel, type ReadablePipe, type WritablePipe, writeChannel } from "../transports/pipes.ts";
import { type InputSink, StreamProtocol } from "./stream-protocol.ts";
import type { Transport } from "../transports/transport.ts";
import type { LoopCore } from "../core/loop/loop-core.ts";

const CHUNK_SIZE = 64 * 1024;

/** What a Node stream uses of a `StreamReader`. */
interface Reader {
  readonly transport: Transport | undefined;
  read(most: number): Coroutine<Buffer>;
}

/** What a Node stream uses of a `StreamWriter`. */
interface Writer {
  readonly transport: Transport;
  write(data: Uint8Array): void;
  drain(): Coroutine<void>;
  canWriteEof(): boolean;
  writeEof(): void;
  close(): void;
  isClosing(): boolean;
  waitClosed(): Coroutine<void>;
}

export function readerFrom<R extends InputSink>(reader: R, source: ReadablePipe): R {
  const loop = currentScope().loop;
  attach(loop, readChannel(loop.scheduler, source), () => new StreamProtocol(reader));
  return reader;
}

export function writerProtocolFrom(sink: WritablePipe): StreamProtocol<never> {
  const loop = currentScope().loop;
  return attach(loop, writeChannel(loop.scheduler, sink), () => new StreamProtocol<never>(undefined)).protocol;
}

/** Node calls a stream's methods in no particular task, so each wait is a task of its own. */
function waitThen<T>(loop: LoopCore, wait: Coroutine<T>, done: (error: Error | undefined, value?: T) => void): Task<T> {
  const task = loop.facade.createTask(wait, { name: "stream adapter" });
  new Listener(task, () =>
    task.cancelled() || task.failed() ? done(task.outcome() as Error) : done(undefined, task.result()),
  );
  return task;
}

export function readerToNode(reader: Reader): Readable {
  const { loop } = reader.transport ?? currentScope();
  let reading: Task<Buffer> | undefined;
  return new nodeStream.Readable({
    read() {
      reading = waitThen(loop, reader.read(CHUNK_SIZE), (error, chunk) => {
        if (chunk === undefined) this.destroy(error);
        else this.push(chunk.length > 0 ? chunk : null);
      });
    },
    destroy(error, done) {
      reading?.cancel();
      done(error);
    },
  });
}

export function writerToNode(writer: Writer): Writable {
  const { transport } = writer;
  let waiting: Task<void> | undefined;
  return new nodeStream.Writable({
    write(chunk: Buffer, _encoding, done) {
      try {
        writer.write(chunk);
      } catch (error) {
        return done(error as Error);
      }
      if (transport.writingPaused || transport.closing) waiting = waitThen(transport.loop, writer.drain(), done);
      else done();
    },
    final(done) {
      if (writer.canWriteEof()) writer.writeEof();
      else writer.close();
      if (writer.isClosing()) waiting = waitThen(transport.loop, writer.waitClosed(), done);
      else done();
    },
    destroy(error, done) {
      waiting?.cancel();
      if (error) transport.abort();
      done(error);
    },
  });
}
