// The kv-server example's parser, commands, store and memory cap on node:net. It prints its port.
// GET and SET start no loop and no task, so the library that those modules import stays idle.
import { once } from "node:events";
import { type AddressInfo, createServer, type Socket } from "node:net";
import type { StreamReader } from "asyncio-ts";
import { execute } from "../../examples/kv-server/commands.ts";
import { RequestMemory } from "../../examples/kv-server/request-memory.ts";
import { encode, readCommand } from "../../examples/kv-server/resp.ts";
import { Store } from "../../examples/kv-server/store.ts";
import { SocketReader } from "./socket-reader.ts";

const store = new Store();
const memory = new RequestMemory(64 * 1024 * 1024);

async function serveClient(socket: Socket): Promise<void> {
  // The replies to a pipeline go out in one write, when its requests have run out.
  let replies: Buffer[] = [];
  const flush = (): void => {
    if (replies.length > 0) socket.write(replies.length === 1 ? replies[0]! : Buffer.concat(replies));
    replies = [];
  };
  const reader = new SocketReader(socket, flush) as unknown as StreamReader;
  const account = memory.openAccount(() => socket.destroy());
  try {
    for (let command; (command = await readCommand(reader, account)) !== undefined; account.settle()) {
      const [name, ...words] = command;
      if (name === undefined) continue;
      for (const piece of encode(await execute(store, name, words)))
        replies.push(typeof piece === "string" ? Buffer.from(piece) : piece);
      if (socket.writableNeedDrain) await once(socket, "drain");
    }
  } finally {
    account.settle();
  }
}

const server = createServer({ noDelay: true }, (socket) => {
  socket.on("error", () => {});
  serveClient(socket).catch(() => socket.destroy());
});
server.listen(0, "127.0.0.1", () => console.log(String((server.address() as AddressInfo).port)));
