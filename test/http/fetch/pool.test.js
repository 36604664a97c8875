import assert from "node:assert/strict";
import { LoopPool, threadFunction } from "asyncio-ts";
import { loopTest, thrownBy } from "../../support/harness.js";
import { LOOPBACK, using } from "../../support/net.js";
import { ca, identity } from "../../support/programs.js";
import { get, post, withClients } from "./serving.js";

const job = (name) => threadFunction(new URL("pool-app.js", import.meta.url), name);

loopTest("a pool serves a fetch handler from every thread, with TLS, deadlines, upgrades and a clean shutdown", () =>
  using(new LoopPool({ size: 2 }), async (pool) => {
    for (const scheme of ["http", "https"]) {
      const tls = scheme === "https" && identity("localhost");
      const options = {
        ...LOOPBACK,
        tls,
        grace: "1h",
        keepAliveTimeout: "1h",
        timeout: job("timeout"),
        onUpgrade: job("onUpgrade"),
      };
      const server = await pool.serveFetch(job("handler"), options);
      await withClients(server.addresses[0], async ({ dial, dialTls }) => {
        const connect = () => (tls ? dialTls({ ca, servername: "localhost" }) : dial());
        const clients = [connect(), connect()];
        const answers = [];
        for (const client of clients) answers.push(JSON.parse((await client.ask(`${post("/a", 2)}hi`)).body));
        for (const { seen } of answers) assert.equal(seen, `POST /a ${scheme}://test/a 127.0.0.1 hi`);
        assert.notEqual(answers[0].threadId, answers[1].threadId);
        assert.equal((await clients[0].ask(get("/stuck"))).status, 504);
        assert.equal((await clients[0].ask(get("/", "Connection: Upgrade", "Upgrade: none"))).status, 101);

        const uploader = connect();
        await uploader.send(post("/b", 2).replace("\r\n", "\r\nExpect: 100-continue\r\n")).received("Continue");
        const finishing = clients[1].closed().then(() => uploader.send("hi").closed());
        await Promise.all([server.shutdown(), finishing]);
        assert.match(uploader.answers.join(), /^200 .*POST \/b .* hi/);
      });
    }
    assert.match((await thrownBy(pool.serveFetch(job("missing"), LOOPBACK))).message, /missing/);
  }),
);

loopTest("a pool refuses functions, which cannot cross threads", () =>
  using(new LoopPool({ size: 1 }), async (pool) => {
    for (const [handler, options] of [
      [() => {}, {}],
      [job("handler"), { timeout: () => 1 }],
      [job("handler"), { onUpgrade() {} }],
      [job("handler"), { tls: { SNICallback() {} } }],
    ])
      assert.match((await thrownBy(pool.serveFetch(handler, { ...LOOPBACK, ...options }))).message, /cross threads/);
  }),
);
