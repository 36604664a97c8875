// What is left when a process ends in the middle of a run().
import assert from "node:assert/strict";
import { cpSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { isAlive, survivorsOf } from "../support/processes.js";
import { needs, root, scratchFolder, script, start } from "../support/programs.js";

const PARENT = (onUsr2) => `
  process.on("SIGUSR2", () => { ${onUsr2} });
  await aio.run(async () => {
    const quiet = { stdin: aio.DEVNULL, stdout: aio.PIPE, stderr: aio.DEVNULL };
    const child = await aio.createSubprocessShell("trap '' HUP INT TERM; echo; exec sleep 600", quiet);
    const group = await aio.createSubprocessShell("sleep 600 & echo $!; wait", { ...quiet, processGroup: true });
    await child.stdout.readLine();
    console.log("pids", child.pid, group.pid, Number(await group.stdout.readLine()));
    try { await aio.sleep(600); } finally { console.log("cleaning"); await aio.sleep(600); }
  });`;

const pidsOf = async (program) => (await program.saw(/pids (.*)\n/))[1].split(" ").map(Number);

for (const [death, onUsr2, signals, status] of [
  ["process.exit", "process.exit(3)", ["SIGUSR2"], 3],
  ["an uncaught error", "throw new Error('bug')", ["SIGUSR2"], 1],
  ["an unhandled rejection", "Promise.reject(new Error('bug'))", ["SIGUSR2"], 1],
  ["SIGHUP", "", ["SIGHUP"], "SIGHUP"],
  ["SIGHUP during cleanup", "", ["SIGTERM", "SIGHUP"], "SIGHUP"],
  ["a second Ctrl-C", "", ["SIGINT", "SIGINT"], "SIGINT"],
]) {
  test(`children and their groups end with their parent on ${death}`, async () => {
    const program = script(PARENT(onUsr2));
    const pids = await pidsOf(program);
    assert.deepEqual(pids.map(isAlive), [true, true, true]);
    for (const [index, signal] of signals.entries()) {
      if (index > 0) await program.saw(/cleaning/);
      program.child.kill(signal);
    }
    const { code, signal } = await program.ended;
    assert.deepEqual([code ?? signal, await survivorsOf(pids)], [status, []]);
  });
}

test("an exception handler that exits from a last report does not spare the children", async () => {
  const program = script(`await aio.run(async () => {
    const { pid } = await aio.createSubprocessExec("sleep", ["600"], { stdout: aio.DEVNULL, stderr: aio.DEVNULL });
    aio.getRunningLoop().setExceptionHandler(() => process.exit(7));
    (globalThis.kept = new aio.Future()).setException(new Error("never retrieved"));
    console.log("pids", String(pid));
    process.exit();
  })`);
  assert.deepEqual([(await program.ended).code, await survivorsOf(await pidsOf(program))], [7, []]);
});

test("a child started outside any run() may outlive the process", async () => {
  const program = script(`
    const { pid } = await aio.createSubprocessExec("sleep", ["600"], { stdout: aio.DEVNULL, stderr: aio.DEVNULL });
    console.log("pids", String(pid));
    await aio.run(() => process.exit());`);
  await program.ended;
  const [pid] = await pidsOf(program);
  assert.ok(isAlive(pid));
  process.kill(pid, "SIGKILL");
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
