import {
  type Coroutine,
  race,
  type Server,
  sleep,
  startServer,
  type StreamReader,
  type StreamWriter,
} from "asyncio-ts";
import { execute } from "./commands.ts";
import { encode, ProtocolError, readCommand, ReplyError } from "./resp.ts";
import { Store } from "./store.ts";

/** A client that hangs up while it is blocked must stop waiting, or it would take the next item with it. */
async function untilGone(reader: StreamReader, writer: StreamWriter): Promise<null> {
  while (!reader.atEof() && !writer.isClosing()) await sleep("20ms");
  return null;
}

async function serveClient(store: Store, reader: StreamReader, writer: StreamWriter): Promise<void> {
  try {
    for (let command; (command = await readCommand(reader)) !== undefined;) {
      const [name, ...words] = command;
      if (name === undefined) continue;
      const blocks = name.length === 5 && String(name).toUpperCase() === "BLPOP";
      const reply = blocks
        ? race([() => execute(store, name, words), () => untilGone(reader, writer)])
        : execute(store, name, words);
      writer.writeLines(encode(await reply));
      await writer.drain();
    }
  } catch (error) {
    if (error instanceof ProtocolError)
      writer.writeLines(encode(new ReplyError(`ERR Protocol error: ${error.message}`)));
    else if (!(error instanceof Error && "syscall" in error)) throw error; // A client that vanishes is no news.
  } finally {
    writer.close();
  }
}

export function startKvServer(port: number, host = "127.0.0.1"): Coroutine<Server> {
  const store = new Store();
  const client = (reader: StreamReader, writer: StreamWriter): Promise<void> => serveClient(store, reader, writer);
  return startServer(client, { host, port });
}
