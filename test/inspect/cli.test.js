import assert from "node:assert/strict";
import { existsSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { test } from "node:test";
import * as aio from "asyncio-ts";
import { script, start } from "../support/programs.js";

const { sleep } = aio;

const cli = (...args) => start(process.execPath, ["dist/cli.js", ...args]);

const SERVICE = `await aio.run(() => aio.taskGroup((group) => {
  group.createTask(aio.sleep(600), { name: "napper\\x1b]0;title\\x07" });
  setTimeout(() => console.log("ready"), 100);
}))`;

test("ps, pstree and top show a process that opted in, over a socket of its user's alone", async () => {
  const service = script(SERVICE, { env: { ASYNCIO_INSPECT: "1" } });
  await service.saw(/ready/);
  const pid = String(service.child.pid);
  const path = `/tmp/asyncio-ts-${process.geteuid()}/${pid}.sock`;
  await aio.timeout(20, async () => {
    while (!existsSync(path)) await sleep(0.01);
  });
  assert.deepEqual([statSync(path).mode & 0o777, statSync(dirname(path)).mode & 0o777], [0o600, 0o700]);
  assert.match(
    (await cli("pstree", pid).ended).stdout,
    /^main \(.*\) waits for its task group, 1 running\n└─ napper\\u001b\]0;title\\u0007 \(.*\) waits for sleep, \d+ s left\n$/,
  );
  assert.match((await cli("ps", pid).ended).stdout, /^TASK +AGE +STATE\nmain .*\nnapper\\u001b/);
  const top = cli("top", pid);
  await top.saw(/2 tasks[^]*2 tasks/);
  service.child.kill();
  await service.ended;
  assert.deepEqual([(await top.ended).code, existsSync(path)], [0, false]);
});

test("ps shows where each task waits, without debug mode", async () => {
  const program = `import { allowInspection } from "asyncio-ts/inspect";
    async function leftOver() { await aio.sleep(600); }
    async function nap() { await aio.timeout(600, aio.sleep(600)); }
    function* doze() { yield* aio.sleep(600); }
    aio.createTask(async () => { const napping = nap(); await aio.sleep(0); void leftOver(); await napping; });
    aio.createTask(doze);
    await aio.sleep(0.01);
    const { path } = allowInspection();
    while (!process.getBuiltinModule("node:fs").existsSync(path)) await aio.sleep(0.01);
    console.log("ready");`;
  const service = script(program);
  await service.saw(/ready/);
  for (const command of ["ps", "pstree"]) {
    const { stdout } = await cli(command, String(service.child.pid)).ended;
    assert.match(stdout, /Task-1 .* at nap \(.*:4:\d+\)\nTask-2 .* at doze \(.*:5:\d+\)\n$/);
  }
  service.child.kill();
  await service.ended;
});

test("the command reads the list of rows that version 0.1 sends", async () => {
  const service = script(`
    import { createServer } from "node:net";
    import { allowInspection } from "asyncio-ts/inspect";
    const inspection = allowInspection();
    inspection.close();
    const row = (name, awaits) => ({ name, age: 1, state: "waits", awaits, blockedBy: [] });
    const server = createServer((client) => (client.end(JSON.stringify([row("a", [1]), row("b", [])])), server.close()));
    server.listen(inspection.path, () => console.log("ready"));`);
  await service.saw(/ready/);
  assert.equal((await cli("pstree", String(service.child.pid)).ended).stdout, "a (1 s) waits\n└─ b (1 s) waits\n");
  await service.ended;
});

test("allowInspection does not keep a process alive", async () => {
  const { stdout, code } = await script(
    'import { allowInspection } from "asyncio-ts/inspect"; console.log(allowInspection().path)',
  ).ended;
  assert.deepEqual([code, existsSync(stdout.trim())], [0, false]);
});

test("the command says what is wrong, and how to opt in", async () => {
  const closed = await cli("ps", String(process.pid)).ended;
  assert.deepEqual([closed.code, /ASYNCIO_INSPECT=1/.test(closed.stderr)], [1, true]);
  assert.match((await cli("ps", "999999999").ended).stderr, /there is no process/);
  for (const args of [[], ["ps"], ["ps", "../x"], ["kill", "1"]]) assert.equal((await cli(...args).ended).code, 2);
  assert.match((await cli("--help").ended).stdout, /pstree PID/);
});
