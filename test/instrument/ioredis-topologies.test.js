// ioredis over TLS, behind a sentinel and in a cluster, all on loopback.
import assert from "node:assert/strict";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { after, before, describe } from "node:test";
import { instrument } from "asyncio-ts/instrument";
import { loopTest } from "../support/harness.js";
import { ca, scratchFolder, start, tlsFile } from "../support/programs.js";
import { needsRedis, startRedis } from "../support/redis.js";
import { close, eventually, infoField, Redis, underDeadline } from "./redis-support.js";

const HOST = "127.0.0.1";

async function freePort() {
  const server = createServer().listen(0, HOST);
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

async function startOnPort(...flags) {
  const port = await freePort();
  return Object.assign(await startRedis({ flags: ["--bind", HOST, "--port", `${port}`, ...flags] }), { port });
}

/** Stops `pop` once `server` blocks on it, and checks that this took CLIENT UNBLOCK and no reconnect. */
async function checkStopped(server, pop, options) {
  const admin = new Redis({ path: server.url, ...options });
  try {
    const caller = underDeadline(pop);
    await eventually(async () => (await infoField(admin, "blocked_clients")) === 1);
    const [id] = /^id=\d+(?= .* flags=b )/m.exec(await admin.client("LIST"));
    assert.equal(await caller.expire(), "TimeoutError");
    assert.match(await admin.client("LIST"), new RegExp(`^${id} .* flags=N `, "m"));
  } finally {
    await close(admin);
  }
}

describe("ioredis", needsRedis, () => {
  const stops = [];
  let instrumented;
  before(() => (instrumented = instrument({ ioredis: Redis })));
  after(() => (instrumented.dispose(), Promise.all(stops.map((stop) => stop()))));

  describe("over TLS, with a password", () => {
    let server, port;
    before(async () => {
      port = await freePort();
      const files = ["--tls-cert-file", tlsFile("localhost.pem"), "--tls-key-file", tlsFile("localhost.key")];
      const flags = ["--bind", HOST, "--tls-port", `${port}`, "--tls-auth-clients", "no", "--requirepass", "secret"];
      server = await startRedis({ flags: [...flags, ...files] });
      stops.push(server.stop);
    });

    loopTest("a blocking command is stopped by the same route", async () => {
      const redis = new Redis({ host: "localhost", family: 4, port, password: "secret", tls: { ca }, keyPrefix: "p:" });
      await checkStopped(server, () => redis.blpop("k", 0), { password: "secret" }).finally(() => close(redis));
    });
  });

  describe("behind a sentinel", () => {
    let server, port;
    before(async () => {
      server = await startOnPort();
      port = await freePort();
      const file = join(scratchFolder(), "sentinel.conf");
      writeFileSync(file, `bind ${HOST}\nport ${port}\nsentinel monitor main ${HOST} ${server.port} 1\n`);
      const sentinel = start("redis-server", [file, "--sentinel"]);
      stops.push(server.stop, () => (sentinel.child.kill("SIGKILL"), sentinel.ended));
      await sentinel.saw(/\+monitor/);
    });

    loopTest("a blocking command is stopped at the server that has it", async () => {
      const redis = new Redis({ sentinels: [{ host: HOST, port }], name: "main" });
      await checkStopped(server, () => redis.blpop("k", 0)).finally(() => close(redis));
    });
  });

  describe("in a cluster", () => {
    const [KEY, SLOT] = ["b", 3300];
    let servers;
    const ask = async (server, ...command) => {
      const admin = new Redis({ path: server.url });
      return await admin.call(...command).finally(() => close(admin));
    };
    before(async () => {
      const buses = [await freePort(), await freePort()];
      servers = await Promise.all(
        buses.map((bus) => startOnPort("--cluster-enabled", "yes", "--cluster-port", `${bus}`)),
      );
      stops.push(...servers.map((server) => server.stop));
      await ask(servers[0], "cluster", "addslotsrange", 0, 8191);
      await ask(servers[1], "cluster", "addslotsrange", 8192, 16383);
      await ask(servers[0], "cluster", "meet", HOST, servers[1].port, buses[1]);
      for (const server of servers) await eventually(async () => /state:ok/.test(await ask(server, "cluster", "info")));
    });

    /** The owner must first have the highest epoch, or the other server's next message would take the slot back. */
    async function moveSlotTo(owner) {
      const id = await ask(owner, "cluster", "myid");
      const epochOf = async (server) => Number(/cluster_my_epoch:(\d+)/.exec(await ask(server, "cluster", "info"))[1]);
      const other = servers.find((server) => server !== owner);
      await eventually(async () => {
        await ask(owner, "cluster", "bumpepoch");
        return (await epochOf(owner)) > (await epochOf(other));
      });
      await ask(owner, "cluster", "setslot", SLOT, "node", id);
      await ask(other, "cluster", "setslot", SLOT, "node", id);
    }

    for (const enableAutoPipelining of [false, true]) {
      loopTest(
        `a blocking command is stopped, after a redirection too (automatic pipelines: ${enableAutoPipelining})`,
        async () => {
          await moveSlotTo(servers[0]);
          const cluster = new Redis.Cluster([{ host: HOST, port: servers[0].port }], { enableAutoPipelining });
          try {
            await checkStopped(servers[0], () => cluster.blpop(KEY, 0));
            await checkStopped(servers[1], () => cluster.blpop("a", 0));
            await moveSlotTo(servers[1]);
            await checkStopped(servers[1], () => cluster.blpop(KEY, 0));
            await moveSlotTo(servers[0]);
            await checkStopped(servers[0], async () => {
              throw (await cluster.pipeline().blpop(KEY, 0).exec())[0][0];
            });
            assert.deepEqual([await cluster.rpush(KEY, "job"), await cluster.blpop(KEY, 0)], [1, [KEY, "job"]]);
          } finally {
            await close(cluster);
          }
        },
      );
    }
  });
});
