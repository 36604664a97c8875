import assert from "node:assert/strict";
import { existsSync, readFileSync, realpathSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import * as aio from "asyncio-ts";
import { loopTest, onDrivers, REAL_DRIVERS, simTest, thrownBy, until } from "../support/harness.js";
import { pattern } from "../support/net.js";
import { children, isAlive, survivorsOf } from "../support/processes.js";
import { scratchFolder, script } from "../support/programs.js";

const { CancelledError, createTask, ProcessError, runProcess, sleep, TimeoutError } = aio;

const shell = (command, options) => runProcess("sh", ["-c", command], options);

/** Starts a script in a folder of its own, and waits until it has made the file `ready`. */
async function started(command, options) {
  const cwd = scratchFolder();
  const task = createTask(shell(command, { cwd, ...options }));
  await until(() => existsSync(join(cwd, "ready")));
  return { task, has: (name) => existsSync(join(cwd, name)), read: (name) => readFileSync(join(cwd, name), "utf8") };
}

onDrivers(REAL_DRIVERS, (it) => {
  it("gives the output as it was written, with cwd, env and input", async () => {
    const cwd = realpathSync(scratchFolder());
    const env = { WORD: "ünï", PATH: process.env.PATH };
    assert.deepEqual(await shell('pwd; cat; echo "$WORD" >&2', { cwd, env, input: "€\n\n" }), {
      stdout: `${cwd}\n€\n\n`,
      stderr: "ünï\n",
      returnCode: 0,
    });
    assert.equal((await runProcess("printf", ["%s", "$HOME; `id` *"])).stdout, "$HOME; `id` *");
    assert.equal((await runProcess("cat")).stdout, "");
  });

  it("moves megabytes each way, as bytes or as text that chunks split", async () => {
    const input = pattern(5_000_000);
    const { stdout, stderr } = await shell("head -c 300000 /dev/zero >&2; cat", { input, encoding: "buffer" });
    assert.deepEqual([stdout.equals(input), stderr.length], [true, 300_000]);
    const text = "€".repeat(200_000);
    assert.ok((await runProcess("cat", [], { input: text })).stdout === text);
    assert.equal((await runProcess("cat", [], { input: Buffer.of(0xe9), encoding: "latin1" })).stdout, "é");
    assert.equal((await runProcess("true", [], { input })).returnCode, 0);
  });

  it("a failure throws ProcessError, unless check is false", async () => {
    const command = "echo out; echo why >&2; exit 3";
    const error = await thrownBy(shell(command));
    const result = { stdout: "out\n", stderr: "why\n", returnCode: 3 };
    assert.ok(error instanceof ProcessError);
    assert.deepEqual([String(error), { ...error }], ["ProcessError: 'sh' exited with code 3:\nwhy", result]);
    assert.deepEqual(await shell(command, { check: false }), result);
    await assert.rejects(shell("kill -9 $$"), { message: "'sh' was killed by SIGKILL", returnCode: -9 });
  });

  it("more than maxOutput stops the child, and always throws", async () => {
    const error = await thrownBy(runProcess("yes", [], { maxOutput: 100_001, check: false }));
    assert.match(error.message, /^'yes' wrote more than 100001 bytes to stdout: raise maxOutput/);
    assert.deepEqual([error.stdout.length, error.returnCode, children()], [100_001, -15, ""]);
    await assert.rejects(shell("printf 12345 >&2", { maxOutput: 4 }), { message: /to stderr/, stderr: "1234" });
    assert.equal((await shell("printf 1234", { maxOutput: 4 })).stdout, "1234");
  });

  it("if cancelled, it lets the child clean up, however much that writes, and waits for it", async () => {
    const cleanUp = "head -c 1000000 /dev/zero; : >cleaned; exit";
    const { task, has } = await started(`trap '${cleanUp}' TERM; : >ready; while :; do sleep 0.02; done`, {
      grace: Infinity,
      maxOutput: 10,
    });
    task.cancel();
    await sleep(0);
    task.cancel();
    await assert.rejects(task, CancelledError);
    assert.deepEqual([has("cleaned"), children()], [true, ""]);
  });

  it("a child that ignores SIGTERM is killed after the grace", async ({ loop }) => {
    const { task } = await started("trap '' TERM; : >ready; exec sleep 600", { grace: "50ms" });
    const began = loop.time();
    await assert.rejects(aio.waitFor(task, 0), TimeoutError);
    assert.deepEqual([loop.time() - began >= 0.05, children()], [true, ""]);
  });

  it("with processGroup, descendants get the signal and the grace too", async () => {
    const helper = "trap 'sleep 0.05; : >cleaned; exit' TERM; : >ready; while :; do sleep 0.02; done";
    const { task, has } = await started(`(${helper}) & wait`, { processGroup: true, grace: Infinity });
    task.cancel();
    await assert.rejects(task, CancelledError);
    assert.ok(has("cleaned"));
    const { stdout } = await shell("sleep 600 >/dev/null 2>&1 & echo $!", { processGroup: true });
    assert.deepEqual(await survivorsOf([Number(stdout)]), []);
  });

  it("a grandchild that holds the pipes does not hold up a cancellation", async () => {
    const { task, read } = await started("sleep 600 & echo $! >pid; : >ready; wait", { grace: Infinity });
    task.cancel();
    await assert.rejects(task, CancelledError);
    process.kill(Number(read("pid")), "SIGKILL");
  });

  it("with processGroup, a daemon that left the group and holds the pipes is not waited for, but the group is", async () => {
    const daemon = "setsid sh -c 'echo $$ >pid; exec sleep 600' & until [ -s pid ]; do sleep 0.01; done";
    const helper = "trap 'sleep 0.2; : >cleaned; exit' TERM; : >ready; while :; do sleep 0.02; done";
    const { task, has, read } = await started(`${daemon}; (${helper}) & wait`, { processGroup: true, grace: 90 });
    try {
      task.cancel();
      await until(() => task.done());
      assert.deepEqual([task.cancelled(), has("cleaned"), isAlive(Number(read("pid")))], [true, true, true]);
    } finally {
      process.kill(Number(read("pid")), "SIGKILL");
    }
  });

  it("with processGroup, a member that has ended and that nobody reaps is not waited for", async () => {
    // The daemon starts a member before it leaves the group, and never reaps it.
    const daemon = `sh -c 'sleep 600 & exec setsid sh -c "echo \\$\\$ >pid; : >ready; exec sleep 600"'`;
    const { task, read } = await started(`${daemon} & wait`, { processGroup: true, grace: 90 });
    try {
      task.cancel();
      await until(() => task.done());
      assert.ok(task.cancelled());
    } finally {
      process.kill(Number(read("pid")), "SIGKILL");
    }
  });

  it("a cancellation at any turn leaves no child", async () => {
    for (let turns = 0; turns < 5; turns++) {
      const task = createTask(runProcess("sleep", ["600"], { input: "x" }));
      for (let i = 0; i < turns; i++) await sleep(0);
      task.cancel();
      await assert.rejects(task, CancelledError);
      assert.equal(children(), "");
    }
  });
});

simTest("in a simulation the grace is real time, as the child is real", async () => {
  await assert.rejects(shell("trap '' TERM; echo too much; exec sleep 600", { maxOutput: 1, grace: "20ms" }), {
    name: "ProcessError",
    returnCode: -9,
  });
});

loopTest("the message has only the end of stderr, safe to print, and no arguments", async () => {
  const { message, stderr } = await thrownBy(shell("seq 500 >&2; printf '\\tx\\033[2J\\r\\n' >&2; exit 1 # secret"));
  assert.equal(message, "'sh' exited with code 1:\n…492\n493\n494\n495\n496\n497\n498\n499\n500\n\tx\\u001b[2J");
  assert.ok(stderr.startsWith("1\n2\n"));
  const long = await thrownBy(shell("printf %099999d 7 >&2; exit 1", { encoding: "buffer" }));
  assert.match(long.message, /:\n…0{999}7$/);
});

loopTest("bad input is a clear error, and starts nothing", async () => {
  await assert.rejects(runProcess("no-such-program", [], { check: false }), { code: "ENOENT" });
  await assert.rejects(runProcess("ls -l"), /pass its arguments as a list/);
  await assert.rejects(runProcess("ls", { cwd: "/" }), /list of strings/);
  await assert.rejects(runProcess("cat", [], { input: 5 }), /input must be a string or bytes/);
  await assert.rejects(runProcess("cat", [], { encoding: "utf9" }), /encoding must be/);
  await assert.rejects(runProcess("cat", [], { maxOutput: "1MB" }), /maxOutput must be a number/);
  await assert.rejects(runProcess("cat", [], { grace: "soon" }), /not a duration/);
  assert.equal(children(), "");
});

test("it works with yield*, and outside run(), where the process then ends by itself", async () => {
  const { code, stdout } = await script(`
    console.log((await aio.runProcess("printf", ["a"])).stdout);
    console.log(await aio.run(function* () { return (yield* aio.runProcess("printf", ["b"])).stdout; }));`).ended;
  assert.deepEqual([code, stdout], [0, "a\nb\n"]);
});
