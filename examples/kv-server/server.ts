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
import { encode, ProtocolError, readCommand, ReplyError } from "./resp.ts";
import { Store } from "./store.ts";

/** For all unfinished requests together. Each connection also has its reader's buffer, which is bounded. */
const REQUEST_MEMORY = 64 * 1024 * 1024;

/** A client that hangs up while it is blocked must stop waiting, or it would take the next item with it. */
async function untilGone(reader: StreamReader): Promise<null> {
  await reader.waitEnded();
  return null;
}

/** False once the client has gone. */
async function serveCommand(
  store: Store,
  account: Account,
  reader: StreamReader,
  writer: StreamWriter,
): Promise<boolean> {
  const command = await readCommand(reader, account);
  if (command === undefined) return false;
  const [name, ...words] = command;
  if (name === undefined) return true;
  const blocks = name.length === 5 && String(name).toUpperCase() === "BLPOP";
  const reply = blocks
    ? race([() => execute(store, name, words), () => untilGone(reader)])
    : execute(store, name, words);
  writer.writeLines(encode(await reply));
  await writer.drain();
  return true;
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
    while (await serveCommand(store, account, reader, writer)) account.settle();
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
