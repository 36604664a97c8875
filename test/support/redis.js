import { once } from "node:events";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { Redis } from "ioredis";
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
    /** Sends one command, on a connection of its own. */
    async command(...words) {
      const client = new Redis(url, { disconnectTimeout: 100 });
      return client.call(...words).finally(() => client.disconnect());
    },
    stop: (signal = "SIGKILL") => (server.child.kill(signal), server.ended),
    [Symbol.asyncDispose]: () => redis.stop(),
  };
  await redis.start();
  return redis;
}

/** Ports that were free a moment ago, below those that the system gives to other tests. */
async function freePorts(count) {
  const ports = [];
  for (let port = 10_000 + Math.floor(Math.random() * 20_000); ports.length < count; port++) {
    const server = createServer().listen(port, "127.0.0.1");
    if (await once(server, "listening").catch(() => false)) ports.push(port);
    await once(server.close(), "close");
  }
  return ports;
}

/** Starts two durable primaries on loopback. `owner` has the slot of `key`, and the other has all the rest. */
export async function startCluster(key) {
  const ports = await freePorts(4);
  const addresses = [ports.slice(0, 2), ports.slice(2)];
  const [owner, other] = await Promise.all(
    addresses.map(([port, bus]) => {
      const flags = `--port ${port} --bind 127.0.0.1 --cluster-enabled yes --cluster-port ${bus}`;
      return startRedis({ durable: true, flags: flags.split(" ") });
    }),
  );
  const slot = await owner.command("CLUSTER", "KEYSLOT", key);
  await owner.command("CLUSTER", "ADDSLOTS", slot);
  await other.command("CLUSTER", "ADDSLOTSRANGE", 0, slot - 1, slot + 1, 16_383);
  await other.command("CLUSTER", "MEET", "127.0.0.1", ...addresses[0]);
  for (const node of [owner, other]) {
    while (!(await node.command("CLUSTER", "INFO")).includes("cluster_state:ok")) await setTimeout(50);
  }
  return {
    owner,
    seeds: addresses.map(([port]) => ({ host: "127.0.0.1", port })),
    [Symbol.asyncDispose]: () => Promise.all([owner.stop(), other.stop()]),
  };
}

/**
 * A way to `redis` that can fail. `cut()` drops its connections and refuses new ones until `mend()`. `holdAt(text)`
 * stops the next reply that has that text in it, and gives a function that lets it go on. `leadTo(other)` sends new
 * connections to another server.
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
    leadTo: (other) => (redis = other),
    holdAt: (text) => new Promise((sprung) => (trap = { text, sprung })),
    [Symbol.asyncDispose]: () => (cut(), once(server.close(), "close")),
  };
}
