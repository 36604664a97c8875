// The kv-server example's parser, commands, store and memory cap on node:net. It prints its port.
// GET and SET start no loop and no task, so the library that those modules import stays idle.
import { type AddressInfo, createServer, type Socket } from "node:net";
import { execute } from "../../examples/kv-server/commands.ts";
import { RequestMemory } from "../../examples/kv-server/request-memory.ts";
import { RequestParser } from "../../examples/kv-server/requests.ts";
import { encode, type Reply } from "../../examples/kv-server/resp.ts";
import { Store } from "../../examples/kv-server/store.ts";

const store = new Store();
const memory = new RequestMemory(64 * 1024 * 1024);

/** It has callbacks and no promise, which is Node's fastest style. The replies to a pipeline go out in one write. */
function serveClient(socket: Socket): void {
  const requests = new RequestParser();
  const account = memory.openAccount(() => socket.destroy());
  socket.on("error", () => {}).on("drain", () => socket.resume());
  socket.on("data", (chunk: Buffer) => {
    const replies: Buffer[] = [];
    account.charge(chunk.length);
    requests.feed(chunk);
    for (let command; (command = requests.next()) !== undefined; account.settle()) {
      const [name, ...words] = command;
      for (const piece of encode(execute(store, name!, words) as Reply))
        replies.push(typeof piece === "string" ? Buffer.from(piece) : piece);
    }
    if (replies.length > 0 && !socket.write(replies.length === 1 ? replies[0]! : Buffer.concat(replies)))
      socket.pause();
  });
}

const server = createServer({ noDelay: true }, serveClient);
server.listen(0, "127.0.0.1", () => console.log(String((server.address() as AddressInfo).port)));
