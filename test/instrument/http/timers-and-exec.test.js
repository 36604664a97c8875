import assert from "node:assert/strict";
import { exec, execFile, spawn, spawnSync } from "node:child_process";
import { getEventListeners, once } from "node:events";
import { existsSync, mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { mock } from "node:test";
import timers, { scheduler, setInterval, setTimeout } from "node:timers/promises";
import { pathToFileURL } from "node:url";
import { promisify } from "node:util";
import { uncancellable } from "asyncio-ts";
import { thrownBy, until } from "../../support/harness.js";
import { needs, scratchFolder, script } from "../../support/programs.js";
import { assertStopped, expiring, httpTest as it, pause, whilePending } from "./upstream.js";

const HOUR = 3_600_000;
const SLEEPS = {
  setTimeout: (delay, options) => setTimeout(delay, undefined, options),
  "scheduler.wait": (delay, options) => scheduler.wait(delay, options),
  setInterval: async (delay, options) => {
    for await (const tick of setInterval(delay, undefined, options)) return tick;
  },
};

for (const [name, sleep] of Object.entries(SLEEPS)) {
  it(
    `${name} is stopped or refused, and a cleanup may sleep until the grace ends`,
    async () => {
      const outcomes = [];
      await expiring(
        () => true,
        async () => {
          for (const delay of [HOUR, 1, HOUR, 1]) outcomes.push(await sleep(delay).catch((error) => error.cause.name));
        },
      );
      assert.deepEqual(outcomes, ["CancelledError", undefined, "CancelledError", "CancelledError"]);
      await whilePending(async () => {
        await uncancellable(() => sleep(1));
        let turned = false;
        setImmediate(() => (turned = true));
        assertStopped(await thrownBy(sleep(HOUR)));
        assert.ok(turned);
      });
    },
    { grace: 1 },
  );

  it(`${name} keeps the caller's signal, and rejects bad options`, async () => {
    const controller = new AbortController();
    await sleep(1, { signal: controller.signal });
    assert.deepEqual(getEventListeners(controller.signal, "abort"), []);
    const aborted = thrownBy(sleep(HOUR, { signal: controller.signal }));
    controller.abort("mine");
    assert.equal((await aborted).cause, "mine");
    for (const options of [null, { signal: 1 }, { ref: 1 }])
      await assert.rejects(sleep(1, options), { code: "ERR_INVALID_ARG_TYPE" });
  });
}

it("a package's loop in the background survives, but its sleep on the main line is stopped", async () => {
  const folder = join(scratchFolder(), "node_modules");
  mkdirSync(folder);
  writeFileSync(
    join(folder, "poller.mjs"),
    `import { setTimeout } from "node:timers/promises";
     export async function poll(state, delay) { while (state.on) state.ticks += await setTimeout(delay, 1); }`,
  );
  const { poll } = await import(pathToFileURL(join(folder, "poller.mjs")));
  const state = { on: true, ticks: 0 };
  let polling;
  await whilePending(
    () => pause(10),
    () => void (polling = poll(state, 2)),
  );
  const { ticks } = state;
  await until(() => state.ticks > ticks);
  await expiring(
    () => true,
    async () => await poll(state, HOUR),
  );
  await whilePending(async () => assertStopped(await thrownBy(poll(state, HOUR))));
  state.on = false;
  await polling;
});

it("a sleep that does not keep the process alive is left alone", () =>
  whilePending(async () =>
    assert.deepEqual(await Promise.all([setTimeout(1, "slept", { ref: false }), pause(5)]), ["slept", undefined]),
  ));

it("fake timers replace it and put it back", async () => {
  const ours = timers.setTimeout;
  mock.timers.enable({ apis: ["setTimeout"] });
  const slept = timers.setTimeout(HOUR, "slept");
  mock.timers.tick(HOUR);
  mock.timers.reset();
  assert.deepEqual([await slept, timers.setTimeout], ["slept", ours]);
});

const shell = needs("sh", "ps");
const isRunning = (pid) =>
  /^[^Z]/.test(spawnSync("ps", ["-o", "state=", "-p", String(pid)], { encoding: "utf8" }).stdout.trim());
const COMMANDS = {
  "the command under a shell": "sleep 600 & echo $$ $!; wait",
  "a tree that ignores SIGTERM": "trap '' TERM; sh -c 'sleep 600 & echo $PPID $$ $!; wait'; sleep 600",
};
const FORMS = {
  "promisified exec": (command) => promisify(exec)(command),
  "promisified execFile": (command) => promisify(execFile)("sh", ["-c", command]),
  "exec with a callback": (command) => {
    let child;
    const done = new Promise(
      (resolve, reject) => (child = exec(command, (error, stdout) => (error ? reject(error) : resolve({ stdout })))),
    );
    return Object.assign(done, { child });
  },
};

for (const [form, start] of Object.entries(FORMS)) {
  for (const [name, command] of Object.entries(COMMANDS)) {
    it(
      `${form} ends ${name}, refuses its repeat, and lets cleanup through`,
      async () => {
        let pids;
        const outcomes = [];
        await expiring(
          () => pids !== undefined,
          async () => {
            const running = start(command);
            running.child.stdout.once("data", (line) => (pids = line.trim().split(" ")));
            outcomes.push(await thrownBy(running), await thrownBy(start(command)), await start("echo clean"));
          },
        );
        outcomes.slice(0, 2).forEach(assertStopped);
        assert.equal(outcomes[2].stdout, "clean\n");
        await until(() => !pids.some(isRunning));
      },
      shell,
    );
  }

  it(
    `${form} starts nothing when it is refused`,
    async () => {
      const file = join(scratchFolder(), "ran");
      await whilePending(async () => {
        const running = start(`touch '${file}'`);
        running.child.stdin.end("input");
        assert.deepEqual([running.child.pid, running.child.kill()], [undefined, false]);
        assertStopped(await thrownBy(running));
      });
      assert.ok(!existsSync(file));
    },
    shell,
  );
}

it(
  "results and failures of execFile are its own, and spawn is left alone",
  async () => {
    await assert.rejects(promisify(execFile)("sh", ["-c", "echo out; exit 3"]), { code: 3, stdout: "out\n" });
    await assert.rejects(promisify(execFile)("/no/such/program"), { code: "ENOENT" });
    assert.throws(() => execFile("sh", [], {}, 5), { code: "ERR_INVALID_ARG_TYPE" });
    let child;
    await whilePending(
      () => pause(20),
      () => void (child = spawn("sh", ["-c", "read line"])),
    );
    child.stdin.end("line\n");
    assert.deepEqual(await once(child, "close"), [0, null]);
  },
  shell,
);

it(
  "a child that ignores SIGTERM does not outlive a process that exits at once",
  async () => {
    const { stdout } = await script(`
    import "asyncio-ts/auto";
    import { exec } from "node:child_process";
    await aio.timeout(null, (control) => new Promise((_, reject) => {
      exec("trap '' TERM; echo $$; exec sleep 600", reject).stdout.on("data", (pid) => (console.log(pid), control.reschedule(0)));
    })).catch(() => process.exit());
  `).ended;
    assert.match(stdout, /^\d+\s+$/);
    await until(() => !isRunning(stdout.trim()));
  },
  shell,
);
