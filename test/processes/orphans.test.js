// What is left when a process ends in the middle of a run().
import assert from "node:assert/strict";
import { test } from "node:test";
import { isAlive, pidsOf, survivorsOf } from "../support/processes.js";
import { script } from "../support/programs.js";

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
