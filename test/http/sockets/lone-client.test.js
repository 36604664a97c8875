// A server's only connection becomes a socket of Node's own after 200 requests. Nothing else may change.
import assert from "node:assert/strict";
import { buffer } from "node:stream/consumers";
import { setTimeout as delay } from "node:timers/promises";
import { wait } from "asyncio-ts";
import { onDrivers } from "../../support/harness.js";
import { pattern } from "../../support/net.js";
import { digest, head, play, sameAsListen } from "../compare.js";

const MOVES_AFTER = 200;
const BODY = pattern(700_000);

async function application(request, response) {
  if (request.url === "/large") return response.end(Buffer.alloc(12 << 20, BODY));
  if (request.url === "/slow") await delay(20);
  if (request.method === "POST") return response.end(`${digest(await buffer(request))} posted.`);
  response.end(`${request.url} ${request.socket.bytesWritten}.`);
}

function askMany({ socket }, count) {
  return new Promise((resolve) => {
    const next = () => (count-- > 0 ? socket.write(head("GET /warm")) : resolve(void socket.off("data", next)));
    socket.on("data", next);
    next();
  });
}

/** Calls `script` once the client has had `count` answers. */
const after = (count, script) => async (stage) => {
  const server = await stage.serve(application, { keepAliveTimeout: 60_000 });
  const client = await stage.dial();
  await askMany(client, count);
  await stage.saw(`res${count - 1} close`);
  await script({ ...stage, server, client, socket: stage.sockets[0] });
};

sameAsListen({
  "byte counts and addresses": after(MOVES_AFTER - 2, async ({ client, socket, note, saw }) => {
    const look = () => note(socket.bytesRead, socket.bytesWritten, socket.remoteAddress, socket.timeout);
    for (let i = 0; i < 4; i++) {
      await client.ask(head(`GET /${i}`), `/${i} `);
      look();
    }
    client.socket.end();
    await saw("socket close");
    look();
  }),
  "a keep-alive timeout that began before the move": after(MOVES_AFTER - 1, async ({ server, client }) => {
    Object.assign(server, { keepAliveTimeout: 10, keepAliveTimeoutBuffer: 0 });
    await client.send(head("GET /last"));
    await client.ended();
  }),
  "half a head on each side of the move": after(MOVES_AFTER - 1, async ({ client, saw }) => {
    await client.send(head("GET /a") + head("GET /b").slice(0, 9));
    await saw(`res${MOVES_AFTER - 1} close`);
    await client.ask(head("GET /b").slice(9), "/b ");
  }),
  "pipelining across the move": {
    ignore: ["interleaved"],
    play: after(MOVES_AFTER - 3, async ({ client }) => {
      for (let i = 0; i < 6; i++) await client.ask(head("GET /slow") + head("GET /a") + head("GET /b"), "/b ");
    }),
  },
  "a body that is passed over during the move": after(MOVES_AFTER - 1, async ({ client }) => {
    await client.ask(head("PUT /a", `Content-Length: ${BODY.length}`), "/a ");
    await client.send(BODY);
    await client.ask(head("GET /b"), "/b ");
  }),
  "large bodies both ways": after(MOVES_AFTER, async ({ client, saw }) => {
    await client.ask(head("POST /", `Content-Length: ${BODY.length}`) + BODY.toString("latin1"), "posted.");
    await client.send(head("GET /large", "Connection: close"));
    await saw("socket close");
  }),
  "an upgrade": after(MOVES_AFTER, async ({ server, client }) => {
    server.on("upgrade", (_request, socket, rest) => (socket.write(rest), socket.pipe(socket)));
    await client.ask(`${head("GET /", "Connection: Upgrade", "Upgrade: echo")}early`, "early");
    await client.ask("later", "later");
  }),
  "a listener for the socket's data": after(MOVES_AFTER, async ({ socket, client, note }) => {
    socket.on("data", (chunk) => note(String(chunk)));
    await client.ask(head("GET /a"), "/a ");
  }),
  "a malformed request": after(MOVES_AFTER, async ({ client }) => {
    await client.send("NONSENSE\r\n\r\n");
    await client.ended();
  }),
  "a reset": after(MOVES_AFTER, async ({ client, saw }) => {
    client.reset();
    await saw("socket close");
  }),
  "close()": after(MOVES_AFTER, ({ server, close }) => close(server)),
});

onDrivers(["epoll", "uring"], (it) => {
  const nodeSockets = () => process.getActiveResourcesInfo().filter((kind) => kind === "TCPSocketWrap").length;

  it("the move is where these tests expect it", () =>
    play(
      after(MOVES_AFTER - 1, async ({ client }) => {
        const before = nodeSockets();
        await askMany(client, 1);
        assert.equal(nodeSockets(), before + 1);
      }),
      true,
    ));

  it("shutdown after the move answers the request in progress", () =>
    play(
      after(MOVES_AFTER, async ({ server, client, serving }) => {
        server.once("request", () => serving[0].cancel());
        await client.ask(head("GET /slow"), "/slow ");
        await Promise.all([client.ended(), wait(serving)]);
        assert.ok(serving[0].cancelled());
      }),
      true,
    ));
});
