import {
  type Coroutine,
  currentTask,
  race,
  type Server,
  startServer,
  type StreamReader,
  type StreamWriter,
} from "asyncio-ts";
import { execute } from "./commands.ts";
import { type Account, RequestMemory } from "./request-memory.ts";
import { ProtocolError, RequestParser } from "./requests.ts";
import { encode, type Reply, ReplyError } from "./resp.ts";
import { Store } from "./store.ts";

/** For all unfinished requests together. Each connection also has its reader's buffer, which is bounded. */
const REQUEST_MEMORY = 64 * 1024 * 1024;
/** The most that a connection reads at once, and leaves unsent without waiting. So much can go uncounted. */
const CHUNK = 64 * 1024;

/** A client that hangs up while it is blocked must stop waiting, or it would take the next item with it. */
async function untilGone(reader: StreamReader): Promise<null> {
  await reader.waitEnded();
  return null;
}

function answer(store: Store, [name, ...words]: Buffer[], reader: StreamReader): Reply | Promise<Reply> {
  const blocks = name!.length === 5 && String(name).toUpperCase() === "BLPOP";
  if (!blocks) return execute(store, name!, words);
  return (async () => await race([() => execute(store, name!, words), () => untilGone(reader)]))();
}

async function serveCommands(
  store: Store,
  account: Account,
  reader: StreamReader,
  writer: StreamWriter,
): Promise<void> {
  const requests = new RequestParser();
  for (let chunk; (chunk = await reader.read(CHUNK)).length > 0;) {
    account.charge(chunk.length);
    requests.feed(chunk);
    for (let command; (command = requests.next()) !== undefined; account.settle()) {
      if (command.length === 0) continue;
      const reply = answer(store, command, reader);
      writer.writeLines(encode(reply instanceof Promise ? await reply : reply));
      if (writer.transport.getWriteBufferSize() > CHUNK) await writer.drain();
    }
  }
  requests.end();
}

async function serveClient(
  store: Store,
  memory: RequestMemory,
  reader: StreamReader,
  writer: StreamWriter,
): Promise<void> {
  const task = currentTask()!;
  const account = memory.openAccount(() => {
    // A reply that the client is not reading would hold its memory for as long as a polite close waits.
    if (writer.transport.getWriteBufferSize() > 0) writer.transport.abort();
    else writer.writeLines(encode(new ReplyError("OOM too many large requests at once: try again")));
    task.cancel();
  });
  try {
    await serveCommands(store, account, reader, writer);
  } catch (error) {
    if (error instanceof ProtocolError)
      writer.writeLines(encode(new ReplyError(`ERR Protocol error: ${error.message}`)));
    else if (!(error instanceof Error && "syscall" in error)) throw error; // A client that vanishes is no news.
  } finally {
    account.settle();
    writer.close();
  }
}

export function startKvServer(port: number, host = "127.0.0.1"): Coroutine<Server> {
  const store = new Store();
  const memory = new RequestMemory(REQUEST_MEMORY);
  const client = (reader: StreamReader, writer: StreamWriter): Promise<void> =>
    serveClient(store, memory, reader, writer);
  return startServer(client, { host, port });
}
