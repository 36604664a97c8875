import assert from "node:assert/strict";
import { mkdirSync, readFileSync, realpathSync, writeFileSync } from "node:fs";
import { release } from "node:os";
import { test } from "node:test";
import * as aio from "asyncio-ts";
import { onDrivers, REAL_DRIVERS, until } from "../support/harness.js";
import { pattern, using } from "../support/net.js";
import { children, isAlive } from "../support/processes.js";
import { scratchFolder, script } from "../support/programs.js";

const { createSubprocessExec, createSubprocessShell, createTask, DEVNULL, PIPE, sleep, STDOUT, timeout, TimeoutError } =
  aio;

const PIPES = { stdin: PIPE, stdout: PIPE, stderr: PIPE };
const HUNDRED_MB = pattern(100_000_000);

const [KERNEL, KERNEL_MINOR] = release().split(".").map(Number);
const PIDFD_KEEPS_STATUS = KERNEL * 1000 + KERNEL_MINOR >= 6015;

onDrivers(REAL_DRIVERS, (it, driver) => {
  it("exec passes arguments as they are, with no shell", async () => {
    const args = ["$HOME; echo `id`", "two words", "", "ünï'\"*"];
    const child = await createSubprocessExec("printf", ["[%s]", ...args], { stdout: PIPE });
    const { stdout, stderr } = await child.communicate();
    assert.deepEqual(
      [String(stdout), stderr, child.stdin, child.returnCode],
      [args.map((each) => `[${each}]`).join(""), undefined, undefined, 0],
    );
  });

  it("a shell gets its cwd and env, and STDOUT merges in order", async () => {
    const cwd = realpathSync(scratchFolder());
    const child = await createSubprocessShell('pwd; echo "$WORD" >&2; cat; echo three; exit 3', {
      cwd,
      env: { WORD: "two", PATH: process.env.PATH },
      stdin: DEVNULL,
      stdout: PIPE,
      stderr: STDOUT,
    });
    assert.deepEqual([String(await child.stdout.read()), await child.wait()], [`${cwd}\ntwo\nthree\n`, 3]);
  });

  it("communicate moves 100 MB each way without deadlock", async () => {
    const child = await createSubprocessShell("head -c 1000000 /dev/zero >&2; cat", PIPES);
    const { stdout, stderr } = await child.communicate(HUNDRED_MB);
    assert.ok(stdout.equals(HUNDRED_MB));
    assert.equal(stderr.length, 1_000_000);
  });

  it("a child that ignores its input is no error for communicate, and EPIPE for drain", async () => {
    await (await createSubprocessExec("true", [], PIPES)).communicate(HUNDRED_MB.subarray(0, 5_000_000));
    const child = await createSubprocessExec("true", [], PIPES);
    child.stdin.write(HUNDRED_MB.subarray(0, 5_000_000));
    await assert.rejects(child.stdin.drain(), { code: /EPIPE|ECONNRESET/ });
    await child.communicate();
    await assert.rejects(
      using(createSubprocessExec("true"), (other) => other.communicate("x")),
      /stdin: PIPE/,
    );
  });

  it("output read before a cancellation is kept", async () => {
    const child = await createSubprocessShell("echo out; exec >&-; echo err >&2; exec sleep 60", PIPES);
    await assert.rejects(timeout(0.2, child.communicate()), TimeoutError);
    child.kill();
    const { stdout, stderr } = await child.communicate();
    assert.deepEqual([String(stdout), String(stderr), child.returnCode], ["out\n", "err\n", -9]);
  });

  it("stdin and stdout converse, and signals give negative codes", async () => {
    for (const [stop, code] of [
      [(child) => child.terminate(), -15],
      [(child) => child.sendSignal("SIGHUP"), -1],
      [(child) => child.sendSignal(2), -2],
    ]) {
      const child = await createSubprocessExec("cat", [], PIPES);
      child.stdin.write("hello\n");
      assert.deepEqual([String(await child.stdout.readLine()), child.returnCode], ["hello\n", undefined]);
      await assert.rejects(timeout(0.001, child.wait()), TimeoutError);
      stop(child);
      assert.equal(await child.wait(), code);
      child.kill();
      await child.communicate();
    }
  });

  it("exit is told at once though a grandchild holds the pipes, and the connection ends only after them", async ({
    loop,
  }) => {
    const [log, lost] = [[], new aio.Event()];
    const protocol = {
      connectionMade: () => log.push("made"),
      pipeDataReceived: (fd, data) => log.push(`${fd}: ${data}`),
      pipeConnectionLost: (fd) => log.push(`${fd} closed`),
      processExited: () => log.push("exited"),
      connectionLost: () => (log.push("lost"), lost.set()),
    };
    const gate = `${scratchFolder()}/gate`;
    const { transport } = await loop.subprocessShell(() => protocol, `mkfifo "$GATE"; (cat "$GATE") & exit 4`, {
      stdin: DEVNULL,
      stderr: DEVNULL,
      env: { ...process.env, GATE: gate },
    });
    await until(() => log.includes("exited"));
    assert.deepEqual(
      [log, transport.getReturnCode(), transport.getPipeTransport(0)],
      [["made", "exited"], 4, undefined],
    );
    await (await createSubprocessShell(`printf late > "$GATE"`, { env: { GATE: gate } })).wait();
    await lost.wait();
    assert.deepEqual(log.slice(2), ["1: late", "1 closed", "lost"]);
  });

  it("no output is lost when the child exits before it is read", async () => {
    const child = await createSubprocessExec("head", ["-c", "60000", "/dev/zero"], { stdout: PIPE, limit: 10 });
    await child.wait();
    await sleep(0.01);
    assert.equal((await child.stdout.read()).length, 60_000);
  });

  it("what cannot be run is a clear error", async () => {
    await assert.rejects(createSubprocessExec("no-such-program", [], PIPES), {
      code: "ENOENT",
      message: /'no-such-program': there is no such program/,
    });
    await assert.rejects(
      createSubprocessExec("ls -l", [], { stdout: PIPE, stderr: STDOUT }),
      /pass its arguments as a list/,
    );
    await assert.rejects(createSubprocessExec("ls", [], { cwd: "/no/such/folder" }), /cwd .* does not exist/);
    await assert.rejects(createSubprocessExec(import.meta.filename), { code: "EACCES" });
    await assert.rejects(createSubprocessExec("ls", "-l"), /list of strings/);
    await assert.rejects(createSubprocessExec("ls", ["a\0b"], PIPES), /null bytes/);
    await assert.rejects(createSubprocessExec("ls", [], { stdout: STDOUT }), /PIPE, DEVNULL or a descriptor/);
  });

  it("a cancelled spawn, or disposal, leaves no child, zombie or pipe", async () => {
    for (let turns = 0; turns < 4; turns++) {
      const task = createTask(createSubprocessExec("sleep", ["60"], { ...PIPES, stderr: STDOUT }));
      for (let i = 0; i < turns; i++) await sleep(0);
      if (task.cancel()) await aio.wait([task]);
      else await task.result()[Symbol.asyncDispose]();
      assert.equal(children(), "");
    }
  });

  it("with processGroup, disposal ends the descendants too", async () => {
    const starting = createSubprocessShell("sleep 60 & echo $!; wait", { stdout: PIPE, processGroup: true });
    const grandchild = await using(starting, async (child) => {
      const pid = Number(await child.stdout.readLine());
      assert.ok(isAlive(pid));
      return pid;
    });
    await until(() => !isAlive(grandchild));
  });

  it(
    "death by a real-time signal is no success",
    async () => {
      const killed = await aio.gather([34, 40, 64].map((number) => createSubprocessShell(`kill -${number} $$`)));
      assert.deepEqual(await aio.gather(killed.map((child) => child.wait())), [-34, -40, -64]);
      await assert.rejects(aio.runProcess("sh", ["-c", "kill -40 $$"]), /killed by signal 40/);
    },
    { skip: (driver === "node" || !PIDFD_KEEPS_STATUS) && "only a pidfd of Linux 6.15 tells" },
  );

  it("many tasks can wait for one child, before and after it exits, and close() kills it", async ({ loop }) => {
    const child = await createSubprocessExec("cat", [], PIPES);
    const early = aio.gather([child.wait(), child.wait()]);
    assert.equal(String((await child.communicate("")).stdout), "");
    assert.deepEqual([await early, await child.wait()], [[0, 0], 0]);

    const lost = new aio.Future();
    const { transport } = await loop.subprocessExec(() => ({ connectionLost: () => lost.setResult() }), "sleep", [
      "60",
    ]);
    assert.equal(transport.getExtraInfo("subprocess").pid, transport.getPid());
    transport.close();
    await lost;
    assert.equal(transport.getReturnCode(), -9);
  });

  it(
    "a child can open /dev/stdout",
    async () => {
      const child = await createSubprocessShell("echo reopened > /dev/stdout", { stdout: PIPE });
      assert.equal(String((await child.communicate()).stdout), "reopened\n");
    },
    { skip: driver === "node" && "Node's own pipes are sockets" },
  );
});

test("signals and disposal survive the EPERM that macOS gives for a group of zombies", async () => {
  const { code, stdout, stderr } = await script(`
    const kill = process.kill;
    process.kill = (pid, signal) => {
      if (pid < 0) throw Object.assign(new Error("kill EPERM"), { code: "EPERM" });
      return kill(pid, signal);
    };
    await aio.run(async () => {
      const [ended, running] = await aio.gather(
        ["0", "600"].map((time) => aio.createSubprocessExec("sleep", [time], { processGroup: true })),
      );
      await ended.wait();
      ended.terminate();
      for (const child of [ended, running]) await child[Symbol.asyncDispose]();
      console.log("%s %s", ended.returnCode, running.returnCode);
    });`).ended;
  assert.deepEqual([code, stdout, stderr], [0, "0 -9\n", ""]);
});

test("on Windows, processGroup hands the child's tree to taskkill", async () => {
  const system = scratchFolder();
  mkdirSync(`${system}/System32`);
  writeFileSync(`${system}/System32/taskkill.exe`, '#!/bin/sh\necho "$@" >>"$SystemRoot/calls"; kill -9 "$2"', {
    mode: 0o755,
  });
  const { stdout } = await script(
    `await aio.run(async () => {
      Object.defineProperty(process, "platform", { value: "win32" });
      const child = await aio.createSubprocessExec("sleep", ["600"], { processGroup: true });
      child.terminate();
      await child.wait();
      await child[Symbol.asyncDispose]();
      console.log(String(child.pid));
    }, { driver: "node" });`,
    { env: { SystemRoot: system } },
  ).ended;
  assert.equal(readFileSync(`${system}/calls`, "utf8"), `/pid ${stdout.trim()} /t /f\n`);
});
