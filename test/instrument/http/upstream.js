// What the tests of HTTP clients share: a server for each test, and the checks that every client must pass.
import assert from "node:assert/strict";
import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import { CancelledError, detached, sleep, timeout, TimeoutError, uncancellable } from "asyncio-ts";
import { instrument } from "asyncio-ts/instrument";
import { expireNow } from "../../support/cancellation.js";
import { loopTest, thrownBy, until } from "../../support/harness.js";
import { identity } from "../../support/programs.js";

/** A path that begins with /never gets no answer, and one with /endless a body that does not end. */
function answer(request, response) {
  const { pathname, searchParams } = new URL(request.url, "http://upstream");
  request.resume();
  if (pathname.startsWith("/endless")) response.write("more");
  else if (pathname === "/redirect") response.writeHead(302, { location: searchParams.get("to") }).end();
  else if (!pathname.startsWith("/never")) response.end("whole");
}

export async function startUpstream(handle = answer, { tls = false } = {}) {
  const upstream = { seen: [], open: new Set(), connections: 0 };
  const server = tls ? https.createServer(identity("localhost")) : http.createServer();
  server.on("connection", () => upstream.connections++);
  server.on("request", (request, response) => {
    upstream.seen.push(request);
    upstream.open.add(response.on("close", () => upstream.open.delete(response)));
    handle(request, response, answer);
  });
  await detached(() => once(server.listen(0, "127.0.0.1"), "listening"));
  return Object.assign(upstream, {
    server,
    url: `${tls ? "https" : "http"}://127.0.0.1:${server.address().port}`,
    paths: () => upstream.seen.map((request) => request.url),
    closed: () => until(() => upstream.open.size === 0),
    close: () => server.close().closeAllConnections(),
  });
}

/** A test with instrumenting on. Its body is given an upstream. */
export function httpTest(name, body, { handle, tls, skip, ...options } = {}) {
  const main = async () => {
    const instrumented = instrument(options);
    const upstream = await startUpstream(handle, { tls });
    try {
      await body(upstream);
    } finally {
      upstream.close();
      instrumented.dispose();
    }
  };
  loopTest(name, main, { skip });
}

/** Runs `body` under a deadline that falls when `condition` holds, and checks that it ends with TimeoutError. */
export async function expiring(condition, body) {
  let expiry;
  const outcome = await thrownBy(
    timeout(null, async (control) => {
      expiry = detached(async () => (await until(condition), control.reschedule(0)));
      await body(control);
    }),
  );
  if (!(outcome instanceof TimeoutError)) throw outcome;
  await expiry;
}

/** A promise that neither the library nor instrumenting can interrupt. */
export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** Runs `body` while a cancellation is pending. */
export async function whilePending(body, before = () => {}) {
  let failure;
  const outcome = await thrownBy(
    timeout(null, async (control) => {
      const prepared = await before();
      await expireNow(control);
      await body(prepared).catch((error) => (failure = { error }));
    }),
  );
  if (failure !== undefined) throw failure.error;
  assert.ok(outcome instanceof TimeoutError, outcome);
}

/** Checks that an `AbortError` whose cause is the cancellation is `error`, or among its causes. */
export function assertStopped(error) {
  let abort = error;
  while (abort != null && !(abort.name === "AbortError" && abort.cause instanceof CancelledError)) abort = abort.cause;
  assert.ok(abort, error);
}

/** The rows of the table, for a client whose `get(url)` gives the whole body as text. */
export function followsTheTable(name, get, options = {}) {
  const settled = (url) => get(url).catch((error) => error);

  for (const path of ["/never", "/endless"]) {
    httpTest(
      `${name}: stops ${path} at the server, refuses its repeat, and lets cleanup through`,
      async (upstream) => {
        const outcomes = [];
        let ticks = 0;
        await expiring(
          () => upstream.seen.length > 0 && ++ticks > 15,
          async () => {
            for (const each of [path, path, "/cleanup"]) outcomes.push(await settled(upstream.url + each));
          },
        );
        await upstream.closed();
        outcomes.slice(0, 2).forEach(assertStopped);
        assert.deepEqual(
          [outcomes[2], upstream.paths().map((each) => each.split("?")[0])],
          ["whole", [path, "/cleanup"]],
        );
      },
      options,
    );
  }

  httpTest(
    `${name}: refuses the first call of a pending cancellation, after a turn and with no socket`,
    async (upstream) => {
      await whilePending(async () => {
        for (let round = 0; round < 3; round++) {
          let turned = false;
          setImmediate(() => (turned = true));
          assertStopped(await settled(`${upstream.url}/first`));
          assert.ok(turned);
        }
      });
      await sleep("10ms");
      assert.equal(upstream.connections, 0);
    },
    options,
  );

  httpTest(
    `${name}: stops cleanup when the grace ends, refuses what follows, and spares uncancellable`,
    async (upstream) => {
      await whilePending(async () => {
        for (const path of ["/first", "/never", "/late"]) assertStopped(await settled(upstream.url + path));
        assert.equal(await uncancellable(() => get(`${upstream.url}/first`)), "whole");
      });
      await upstream.closed();
      const paths = upstream.paths().map((each) => each.split("?")[0]);
      assert.deepEqual(
        paths.filter((path) => path !== "/never"),
        ["/first"],
      );
    },
    { ...options, grace: "150ms" },
  );
}
