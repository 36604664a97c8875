import assert from "node:assert/strict";
import { once } from "node:events";
import http from "node:http";
import net from "node:net";
import { test } from "node:test";
import { createTask, openConnection, sleep, startServer, timeout } from "asyncio-ts";
import { explore } from "asyncio-ts/testing";
import { thrownBy } from "../support/harness.js";

async function storyOf(work, options) {
  const failing = async (simulation) => (await work(simulation), assert.fail("the end"));
  const { message, stack } = await thrownBy(explore(failing, options));
  assert.ok(stack.includes(message));
  return message.split("\n").slice(1, -1);
}

test("a failure tells of connections, faults, timeouts and cancellations, and not of the tidying up", async () => {
  const story = await storyOf(async ({ network }) => {
    const db = network.host("db");
    db.start(async () => (await startServer(() => {}, { host: "0.0.0.0", port: 5 })).serveForever());
    createTask(sleep(Infinity), { name: "left over" });
    await sleep(1);
    const { reader, writer } = await openConnection({ host: "db", port: 5 });
    network.partition("main", db);
    writer.write("query");
    await timeout(10, reader.read()).catch(() => {});
    network.heal("main", db);
    db.restart();
    await thrownBy(openConnection({ host: "db", port: 6 }));
  });
  assert.deepEqual(story, [
    "What happened, in virtual seconds:",
    "   1.001  main connected to db:5",
    "   1.002  a partition began between main and db",
    "   1.003  a partition holds what main sent to db",
    '  11.002  Task "main" timed out after 10 s',
    "  11.002  the partition healed between main and db",
    "  11.002  db crashed",
    '  11.002  Task "db" was cancelled: its host crashed',
    "  11.002  db restarted",
    "  11.004  main could not connect to db:6: ECONNREFUSED",
  ]);
});

test("it keeps the last events only, and a name stays text", async () => {
  const story = await storyOf(async () => {
    for (let i = 1; i <= 100; i++) createTask(sleep(1), { name: `${i}` }).cancel(`\u001b[2J\n${"x".repeat(999)}`);
  });
  assert.deepEqual([story[0], story.length], ["The last 30 of 100 events, in virtual seconds:", 31]);
  assert.match(story[30], /^ {2}0\.000 {2}Task "100" was cancelled: \\u001b\[2J\\u000ax{1,160}…$/);
});

test("with intercept it tells of requests, without their queries, and of why a server was not reached", async () => {
  const story = await storyOf(
    async ({ network }) => {
      await network.host("web").createTask(() => {
        http.createServer((_request, response) => response.writeHead(418).end()).listen(80);
        net.createServer().listen(81, "localhost");
      });
      await fetch("http://web/tea?token=secret");
      await once(net.connect(81, "web"), "error");
      await once(net.connect(80, "wbe"), "error");
      await once(net.connect(80, "web").setTimeout(500), "timeout");
    },
    { intercept: true },
  );
  assert.deepEqual(
    story.slice(1).map((line) => line.slice(9)),
    [
      "main connected to web:80",
      "web got GET /tea",
      "web answered 418 to GET /tea",
      "main could not connect to web:81: ECONNREFUSED, as that server listens on localhost only",
      "main found no host named wbe",
      "main connected to web:80",
      "main had a socket time out, after 500 ms idle",
    ],
  );
});
