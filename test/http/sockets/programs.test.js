// Whole programs: those that exit, throw or run out of descriptors, and servers in other processes and threads.
import assert from "node:assert/strict";
import { once } from "node:events";
import { existsSync, writeFileSync } from "node:fs";
import { Agent, createServer } from "node:http";
import { Agent as HttpsAgent } from "node:https";
import { connect } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { describe, test } from "node:test";
import { createTask, serveHttp, wait } from "asyncio-ts";
import { onDrivers, REAL_DRIVERS, simTest } from "../../support/harness.js";
import { LOOPBACK } from "../../support/net.js";
import { ca, root, scratchFolder, script, start } from "../../support/programs.js";
import { head } from "../compare.js";
import { call } from "../node-client.js";

const PRELUDE = `
  import { once } from "node:events";
  import http from "node:http";
  import net from "node:net";
  const address = { host: "127.0.0.1", port: 0 };
  const announce = (server) => server.on("listening", () => console.error("port", String(server.address().port), "."));
  const hello = (_, response) => response.end("hello");
`;
const portOf = async (program) => Number((await program.saw(/port (\d+) \./))[1]);
const page = async (port, options) => String((await call(`http://127.0.0.1:${port}`, options)).body);

async function outputOf(program) {
  const { code, stdout, stderr } = await program.ended;
  assert.equal(code, 0, stderr);
  return stdout;
}

/** `serve` is the source of a function that makes a server listen, and waits until it has closed. */
function programTests(it, serve, env) {
  const source = (code) => `${PRELUDE} const serve = ${serve};\n${code}`;
  const launch = (code) => script(source(code), { env, timeout: 30_000 });
  /** For a program that starts itself again. */
  const fileOf = (code) => {
    const file = join(scratchFolder(), "program.mjs");
    writeFileSync(file, `import * as aio from ${JSON.stringify(join(root, "dist/index.js"))};${source(code)}`);
    return file;
  };
  const launchFile = (code) => start(process.execPath, [fileOf(code)], { env, timeout: 30_000 });

  /** Six clients ask for each of `paths` in turn, and are answered together. */
  async function lastAnswersOfCrowd(scheme, paths) {
    const program = launch(`
      import https from "node:https";
      import { identity } from "./test/support/programs.js";
      import { block } from "./test/support/work.js";
      const waiting = [];
      await serve(announce(${scheme}.createServer(identity("localhost"), ({ url }, response) => {
        if (waiting.push(response) < 6) return;
        for (const each of waiting.splice(0)) each.end("whole");
        if (url === "/last") process.exit();
        if (url === "/stall") process.nextTick(setImmediate, block, 100);
      })), address);`);
    const url = `${scheme}://127.0.0.1:${await portOf(program)}`;
    const agent = new (scheme === "http" ? Agent : HttpsAgent)({ keepAlive: true, ca, servername: "localhost" });
    let answers;
    for (const path of paths)
      answers = await Promise.allSettled(Array.from({ length: 6 }, () => call(url + path, { agent })));
    agent.destroy();
    await outputOf(program);
    return answers.map(({ value, reason }) => String(value?.body ?? reason));
  }

  for (const scheme of ["http", "https"]) {
    it(`process.exit() loses none of a crowd's answers, over ${scheme}`, async () => {
      // A write that is queued behind the end of a handshake is lost under Node too.
      const answers = await lastAnswersOfCrowd(scheme, ["/first", "/last"]);
      assert.deepEqual(answers, Array(6).fill("whole"));
    });

    it(`nor when their requests come in the first poll after the answers before, over ${scheme}`, async () => {
      // Cold code is too slow for its writes to be held.
      const paths = [...Array(40).fill("/warm"), "/stall", "/last"];
      const answers = await lastAnswersOfCrowd(scheme, paths);
      assert.deepEqual(answers, Array(6).fill("whole"));
    });
  }

  it("a listener for the process's exit can still answer", async () => {
    const program = launch(`
      const waiting = [];
      await serve(announce(http.createServer((_, response) => {
        process.on("exit", () => response.end("goodbye"));
        if (waiting.push(response) === 4) process.exit();
      })), address);`);
    const port = await portOf(program);
    assert.deepEqual(await Promise.all([1, 2, 3, 4].map(() => page(port))), Array(4).fill("goodbye"));
    await outputOf(program);
  });

  it("handlers that throw cost other connections none of their input", async () => {
    const program = launch(`
      const errors = new Set();
      process.on("uncaughtException", (error) => errors.add(error.message));
      const server = http.createServer((request, response) => {
        if (request.url === "/throw") throw new Error("thrown");
        let body = "";
        request.on("data", (chunk) => (body += chunk)).on("end", () => response.end(body));
      });
      const dial = async () => {
        const socket = net.connect({ ...server.address(), host: address.host, noDelay: true }).on("error", () => {});
        await Promise.all([once(socket, "connect"), once(server, "connection")]);
        return socket;
      };
      server.on("listening", async () => {
        const throwers = [await dial(), await dial(), await dial(), await dial(), await dial(), await dial()];
        const poster = await dial();
        await new Promise((resolve) => setTimeout(resolve, 10));
        server.prependOnceListener("request", () => poster.end("two"));
        for (const socket of throwers) socket.write(${JSON.stringify(head("GET /throw"))});
        poster.write(${JSON.stringify(`${head("POST /", "Content-Length: 6")}one`)});
        console.log(Buffer.concat(await poster.toArray()).toString().split("\\n").at(-1), ...errors);
        process.exit();
      });
      await serve(server, address);`);
    assert.equal(await outputOf(program), "onetwo thrown\n");
  });

  it("a cluster's workers share a port", async () => {
    const program = launchFile(`
      import cluster from "node:cluster";
      if (cluster.isPrimary) {
        const [[{ port }]] = await Promise.all([cluster.fork(), cluster.fork()].map((each) => once(each, "listening")));
        console.error("port", String(port), ".");
        process.stdin.resume().on("end", () => cluster.disconnect());
      } else await serve(http.createServer((_, response) => response.end(String(cluster.worker.id))), address);`);
    const [port, workers] = [await portOf(program), new Set()];
    while (workers.size < 2) workers.add(await page(port));
    program.child.stdin.end();
    await outputOf(program);
    assert.deepEqual([...workers].sort(), ["1", "2"]);
  });

  for (const option of ["{ fd: 3 }", "{ handle: net._createServerHandle(null, null, null, 3) }"]) {
    it(`it listens on a descriptor that it inherits, as ${option.split(/\W+/)[1]}`, async () => {
      const child = fileOf(`
        const server = http.createServer((request, response) => (hello(request, response), server.close()));
        await serve(announce(server), ${option});`);
      const program = launch(`
        import { spawn } from "node:child_process";
        const first = net.createServer().listen(address);
        await once(first, "listening");
        const child = spawn(process.execPath, [${JSON.stringify(child)}], { stdio: [0, 1, 2, first._handle.fd] });
        first.close();
        [process.exitCode] = await once(child, "exit");`);
      assert.equal(await page(await portOf(program)), "hello");
      await outputOf(program);
    });
  }

  it("a listening server can be sent to a child", async () => {
    const program = launchFile(`
      import { fork } from "node:child_process";
      const server = http.createServer(hello);
      if (process.send) process.once("message", (_, given) => {
        announce(server).on("request", () => server.close()).listen(given);
      });
      else await serve(server.on("listening", () => fork(process.argv[1]).send("yours", server, () => server.close())), address);`);
    assert.equal(await page(await portOf(program)), "hello");
    await outputOf(program);
  });

  for (const ending of ["closes its server", "is terminated"]) {
    it(`a Worker that ${ending} frees its port and its connections`, async () => {
      const program = launchFile(`
        import { isMainThread, Worker } from "node:worker_threads";
        if (isMainThread) {
          const worker = new Worker(process.argv[1]);
          process.stdin.once("data", () => ${ending === "is terminated" ? "worker.terminate()" : "worker.postMessage(0)"});
          worker.on("exit", () => console.log("gone"));
        } else {
          const server = http.createServer({ keepAliveTimeout: 0 }, hello);
          (await import("node:worker_threads")).parentPort.once("message", () => server.close());
          await serve(announce(server), address);
        }`);
      const port = await portOf(program);
      const socket = connect(port, "127.0.0.1");
      socket.write(head("GET /"));
      await once(socket, "readable");
      program.child.stdin.write("stop");
      assert.match(await text(socket), /hello$/);
      await program.saw(/gone/);
      await assert.rejects(page(port), { code: "ECONNREFUSED" });
      program.child.stdin.end();
      await outputOf(program);
    });
  }

  it("it serves again after running out of descriptors", async () => {
    const file = fileOf(`
      import { closeSync, openSync } from "node:fs";
      const server = http.createServer((request, response) => (hello(request, response), server.close()));
      const hoard = [];
      process.stdin.once("data", () => (hoard.forEach((fd) => closeSync(fd)), console.log("freed"), process.stdin.destroy()));
      console.log("ready");
      server.on("listening", () => {
        try { for (;;) hoard.push(openSync(process.argv[1])); } catch {}
      });
      await serve(announce(server), address);`);
    const program = start("sh", ["-c", 'ulimit -n 128; exec "$@"', "sh", process.execPath, file], {
      env,
      timeout: 30_000,
    });
    const port = await portOf(program);
    // Node drops a client that it has no descriptor for. A driver reports the trouble, and lets the client wait.
    const early = connect(port, "127.0.0.1")
      .on("error", () => {})
      .resume();
    await Promise.any([once(early, "close"), program.saw(/cannot accept clients for now/)]);
    early.destroy();
    program.child.stdin.write("free");
    await program.saw(/freed/);
    assert.equal(await page(port), "hello");
    await outputOf(program);
  });

  it("close() passes over a Unix path that it cannot remove", async () => {
    const path = join(scratchFolder(), "http.sock");
    const program = launch(`
      import { mkdirSync, rmSync } from "node:fs";
      const [server, path] = [http.createServer(), ${JSON.stringify(path)}];
      server.on("listening", () => (rmSync(path), mkdirSync(path), server.close()));
      await serve(server, { path });`);
    await outputOf(program);
    assert.ok(existsSync(path));
  });

  // A net.Socket's members are not all public, and a later Node may do without this one.
  it("it serves on Node's own sockets if their insides are not as expected", async () => {
    const program = launch(`
      const { _getsockname } = net.Socket.prototype;
      delete net.Socket.prototype._getsockname;
      net.Socket.prototype.address = _getsockname;
      const server = http.createServer(({ socket }, response) => {
        response.end(String(socket.constructor === net.Socket));
        server.close();
      });
      await serve(announce(server), address);`);
    assert.equal(await page(await portOf(program)), "true");
    await outputOf(program);
  });

  it("it serves after unref(), while something else keeps the process alive", async () => {
    const program = launch(`
      const server = http.createServer((request, response) => (hello(request, response), server.close()));
      process.stdin.resume();
      await serve(announce(server.unref().on("listening", () => server.ref().unref())), address);`);
    assert.equal(await page(await portOf(program)), "hello");
    program.child.stdin.end();
    await outputOf(program);
  });
}

describe("listen()", () => programTests(test, `(server, address) => once(server.listen(address), "close")`));
onDrivers(REAL_DRIVERS, (it, driver) =>
  programTests(it, "(server, address) => aio.run(aio.serveHttp(server, address))", { ASYNCIO_DRIVER: driver }),
);

simTest("in a simulation, it serves real clients on a real port", async () => {
  const server = createServer((_request, response) => response.end("hello"));
  const task = createTask(serveHttp(server, LOOPBACK));
  await once(server, "listening");
  assert.deepEqual(await Promise.all([1, 2, 3].map(() => page(server.address().port))), Array(3).fill("hello"));
  task.cancel();
  await wait([task]);
  assert.ok(task.cancelled());
});
