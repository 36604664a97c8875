import { once } from "node:events";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { needs, scratchFolder, start } from "./programs.js";

export const needsRedis = needs("redis-server");

/** Starts a server of its own on a private Unix socket. With `durable`, a write is on disk before it is answered. */
export async function startRedis({ durable = false, flags = [] } = {}) {
  const folder = scratchFolder();
  const url = join(folder, "redis.sock");
  const persistence = durable ? ["--appendonly", "yes", "--appendfsync", "always"] : [];
  const args = ["--port", "0", "--unixsocket", url, "--dir", folder, "--save", "", ...persistence, ...flags];
  let server;
  const redis = {
    url,
    connection: { url },
    async start(more = []) {
      server = start("redis-server", [...args, ...more], { timeout: 290_000 });
      await server.saw(/ready to accept connections/i);
    },
    stop: (signal = "SIGKILL") => (server.child.kill(signal), server.ended),
    [Symbol.asyncDispose]: () => redis.stop(),
  };
  await redis.start();
  return redis;
}

/**
 * A way to `redis` that can fail. `cut()` drops its connections and refuses new ones until `mend()`. `holdAt(text)`
 * stops the next reply that has that text in it, and gives a function that lets it go on.
 */
export async function startRelay(redis, listenOn = { path: join(scratchFolder(), "relay.sock") }) {
  const sockets = new Set();
  let [isCut, trap] = [false, undefined];
  const server = createServer((client) => {
    if (isCut) return client.destroy();
    const upstream = connect(redis.url);
    for (const socket of [client, upstream]) {
      sockets.add(socket);
      socket.on("error", () => {});
      socket.on("close", () => (sockets.delete(socket), client.destroy(), upstream.destroy()));
    }
    client.pipe(upstream);
    upstream.on("data", (data) => {
      if (trap === undefined || !data.includes(trap.text)) return client.write(data);
      upstream.pause();
      trap.sprung(() => (client.write(data), upstream.resume()));
      trap = undefined;
    });
  });
  await once(server.listen(listenOn), "listening");
  const cut = () => {
    isCut = true;
    for (const socket of sockets) socket.destroy();
  };
  return {
    url: listenOn.path,
    connection: { url: listenOn.path },
    port: server.address().port,
    cut,
    mend: () => (isCut = false),
    holdAt: (text) => new Promise((sprung) => (trap = { text, sprung })),
    [Symbol.asyncDispose]: () => (cut(), once(server.close(), "close")),
  };
}
