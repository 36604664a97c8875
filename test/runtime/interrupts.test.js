import assert from "node:assert/strict";
import { cpSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { pidsOf, survivorsOf } from "../support/processes.js";
import { needs, root, scratchFolder, script, start } from "../support/programs.js";

async function interrupt(code, ...signals) {
  const program = script(code);
  for (const [index, signal] of signals.entries()) {
    await program.saw(index === 0 ? /ready/ : /cleaning/);
    program.child.kill(signal);
  }
  return program.ended;
}

const waiting = (cleanUp) => `async () => {
  try { console.log("ready"); await new aio.Event().wait(); }
  finally { console.log("cleaning"); await aio.sleep(${cleanUp}); console.log("cleaned"); }
}`;

for (const signal of ["SIGINT", "SIGTERM"]) {
  test(`${signal} cancels the main task, and the process then dies of it, quietly`, async () => {
    const outcome = await interrupt(`await aio.run(${waiting(0.01)}); console.log("never")`, signal);
    assert.deepEqual(outcome, { code: null, signal, stdout: "ready\ncleaning\ncleaned\n", stderr: "" });
  });
}

test("a second signal acts at once", async () => {
  const outcome = await interrupt(`await aio.run(${waiting(60)})`, "SIGINT", "SIGINT");
  assert.deepEqual(outcome, { code: null, signal: "SIGINT", stdout: "ready\ncleaning\n", stderr: "" });
});

test("overlapping runs all clean up before the process dies", async () => {
  const { signal, stdout } = await interrupt(
    `await Promise.all([aio.run(${waiting(0.01)}), aio.run(${waiting(0.1)})])`,
    "SIGTERM",
  );
  assert.deepEqual([signal, stdout.match(/cleaned/g).length], ["SIGTERM", 2]);
});

test("the process lives on if the program has its own handler, or catches the cancellation", async () => {
  const own = await interrupt(
    `process.once("SIGINT", () => {}); await aio.run(${waiting(0)}).catch((error) => console.log(error.name))`,
    "SIGINT",
  );
  assert.deepEqual([own.code, own.stdout], [0, "ready\ncleaning\ncleaned\nCancelledError\n"]);
  const caught = await interrupt(`console.log(await aio.run(() => (${waiting(0)})().catch(() => "caught")))`, "SIGINT");
  assert.deepEqual([caught.code, caught.stdout], [0, "ready\ncleaning\ncleaned\ncaught\n"]);
});

test("with handleSignals: false the signal is left alone", async () => {
  const { signal, stdout } = await interrupt(`await aio.run(${waiting(0)}, { handleSignals: false })`, "SIGTERM");
  assert.deepEqual([signal, stdout], ["SIGTERM", "ready\n"]);
});

test("a signal is the normal end of runForever", async () => {
  const { code, stdout } = await interrupt(
    `await aio.runForever(async function* () {
    try { console.log("ready"); yield; } finally { await aio.sleep(0.01); console.log("cleaned"); }
  }); console.log("after")`,
    "SIGTERM",
  );
  assert.deepEqual([code, stdout], [0, "ready\ncleaned\nafter\n"]);
});

test("a loop's signal handler replaces the last one, and run's own", async () => {
  const { code, stdout } = await interrupt(
    `await aio.run(async () => {
    const loop = aio.getRunningLoop(), got = loop.createFuture();
    loop.addSignalHandler("SIGTERM", () => console.log("replaced"));
    loop.addSignalHandler(15, (word) => got.setResult(word), "handled");
    console.log("ready");
    console.log(await got, await aio.sleep(0.01, "alive"), loop.removeSignalHandler("SIGTERM"), loop.removeSignalHandler("SIGTERM"));
    loop.addSignalHandler("SIGHUP", () => {});
  }); console.log(process.listenerCount("SIGHUP"))`,
    "SIGTERM",
  );
  assert.deepEqual([code, stdout], [0, "ready\nhandled alive true false\n0\n"]);
});

test("SIGHUP is left to a handler of the program's, or of the loop's", async () => {
  for (const listen of ["process.once", "aio.getRunningLoop().addSignalHandler"]) {
    const { code, stdout } = await script(`await aio.run(async () => {
      const reloaded = new aio.Event();
      ${listen}("SIGHUP", () => reloaded.set());
      process.kill(process.pid, "SIGHUP");
      await reloaded.wait();
      console.log(await aio.sleep(0.01, "alive"));
    })`).ended;
    assert.deepEqual([code, stdout], [0, "alive\n"]);
  }
});

test("SIGHUP still kills a process that runs two copies of the package", async () => {
  const copy = scratchFolder();
  cpSync(join(root, "dist"), copy, { recursive: true });
  writeFileSync(join(copy, "package.json"), '{ "type": "module" }');
  const program = script(`const other = await import(${JSON.stringify(join(copy, "index.js"))});
    const quiet = { stdout: aio.DEVNULL, stderr: aio.DEVNULL }, pids = [];
    await Promise.all([aio, other].map((each) => each.run(async () => {
      if (pids.push((await each.createSubprocessExec("sleep", ["600"], quiet)).pid) === 2) console.log("pids", pids.join(" "));
      await each.sleep(600);
    })));`);
  const pids = await pidsOf(program);
  program.child.kill("SIGHUP");
  assert.deepEqual([(await program.ended).signal, await survivorsOf(pids)], ["SIGHUP", []]);
});

for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) {
  test(`dying of ${signal} takes the terminal out of raw mode`, needs("script", "stty"), async () => {
    const code = `import { run, sleep } from "asyncio-ts";
      import { execSync } from "node:child_process";
      await run(async () => {
        process.stdin.setRawMode(true);
        execSync("stty -a", { stdio: "inherit" });
        process.kill(process.pid, "${signal}");
        await sleep(600);
      });`;
    const command = `trap : INT; "$NODE" --input-type=module -e "$CODE"; stty -a`;
    const env = { NODE: process.execPath, CODE: code, SHELL: "/bin/sh" };
    const { stdout } = await start("script", ["-qc", command, "/dev/null"], { env }).ended;
    assert.deepEqual(stdout.match(/-?icanon/g), ["-icanon", "icanon"]);
  });
}

test("a signal that comes during the main task's last synchronous code is not lost", async () => {
  const work = `() => { process.kill(process.pid, "SIGTERM"); }`;
  for (const call of ["aio.run", "new aio.Runner().run"]) {
    const { signal, stdout } = await script(`await ${call}(${work}); console.log("went on")`).ended;
    assert.deepEqual([signal, stdout], ["SIGTERM", ""]);
  }
  const service = await script(
    `await aio.runForever(async function* () { aio.getRunningLoop().stop(); yield; (${work})(); })`,
  ).ended;
  assert.equal(service.code, 0);
});

test("SIGQUIT stops synchronous code that never yields", async () => {
  const code = `import { run } from "asyncio-ts"; await run(() => { console.log("ready"); for (;;); })`;
  const program = start("sh", ["-c", 'ulimit -c 0; exec "$0" --input-type=module -e "$1"', process.execPath, code]);
  await program.saw(/ready/);
  program.child.kill("SIGQUIT");
  assert.equal((await program.ended).signal, "SIGQUIT");
});
