import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { cancellable } from "asyncio-ts";
import { diary, fleetTest, QUEUE_JOBS } from "../support/fleet.js";
import { cli, scratchFolder } from "../support/programs.js";
import { startRelay } from "../support/redis.js";

const NOWHERE = join(scratchFolder(), "none.sock");
const worker = (args, env) => cli(["worker", ...args], { env: { REDIS_URL: undefined, ...env } });

function moduleOf(name, code) {
  const file = join(scratchFolder(), name);
  writeFileSync(file, code);
  return file;
}

test("a wrong command line is an error that names the fix, and never a password", async () => {
  const url = "redis://me:hunter2@127.0.0.1:1";
  const good = ["--queue", "q", "--redis", NOWHERE];
  const cases = [
    [2, [QUEUE_JOBS, "--redis", url], /needs --queue NAME/],
    [2, [QUEUE_JOBS, "--queue", "q"], /needs --redis URL, or REDIS_URL/],
    [2, [QUEUE_JOBS, "--queue", "q", url], /the URL of Redis goes after --redis/],
    [2, [url, ...good], /the URL of Redis goes after --redis/],
    [2, [QUEUE_JOBS, "--queue", "--redis", url], /--queue needs a value/],
    [2, [QUEUE_JOBS, "--queue", "q", `--reddis=${url}`], /no option --reddis\n/],
    [2, [QUEUE_JOBS, "--queue", "q", `--redis:${url}`], /no option of that name/],
    [2, [QUEUE_JOBS, ...good, "--concurrency", url], /--concurrency takes a whole number/],
    [2, [QUEUE_JOBS, ...good, "--grace", url], /--grace takes seconds/],
    [1, [QUEUE_JOBS, "--queue", url, "--redis", NOWHERE], /colon/],
    [1, [QUEUE_JOBS, "--queue", "q", "--redis", "redis://me:hunter2%@127.0.0.1:1"], /not valid.*percent-encoded/],
    [1, [QUEUE_JOBS, "--queue", "q", "--redis", "redis://127.0.0.1:1/hunter2@127.0.0.1:1"], /not valid/],
    [1, ["no-such.js", ...good], /there is no file .*no-such\.js/],
    [1, [moduleOf("empty.mjs", "export const a = 1;"), ...good], /exports no function/],
    [1, [moduleOf("bad.mjs", "throw new Error('oops');"), ...good], /bad\.mjs failed to load: Error: oops/],
    [1, [moduleOf("busy.mjs", "setInterval(() => {}, 1000); export const a = () => 1;"), ...good], /cannot reach/],
    [1, [QUEUE_JOBS, "--queue", "q", "--redis", `${NOWHERE}?password=hunter2`], /cannot reach the queue 'q'.*ENOENT/],
  ];
  for (const [expected, args, message] of cases) {
    const { code, stdout, stderr } = await worker(args).ended;
    assert.match(stderr, message);
    assert.deepEqual([code, stdout, stderr.includes("hunter2")], [expected, "", false], stderr);
  }
  assert.match((await worker(["--help"]).ended).stdout, /worker MODULE --queue NAME --redis URL/);
});

fleetTest(
  "it logs in by a URL, from its flag or its environment, and prints no password whatever happens",
  async (fleet) => {
    const relay = fleet.own(await startRelay(fleet.redis, { host: "127.0.0.1", port: 0 }));
    const urlWith = (password) => `redis://default:${encodeURIComponent(password)}@127.0.0.1:${relay.port}/2`;
    const refused = await worker([QUEUE_JOBS, "--queue", "jobs", "--redis", urlWith("hunter3")]).ended;
    assert.match(refused.stderr, /cannot reach the queue 'jobs' of Redis at 127\.0\.0\.1:\d+: WRONGPASS/);

    const url = urlWith("hunter2/@#");
    const running = worker([QUEUE_JOBS, "--queue", "jobs"], { REDIS_URL: ` ${url}\r\n` });
    fleet.own({ [Symbol.asyncDispose]: () => (running.child.kill("SIGKILL"), running.ended) });
    const executor = fleet.executor({ connection: { url } });
    assert.equal(await executor.call("add", 1, 2), 3);
    await executor.shutdown();
    await fleet.redis.stop();
    await fleet.redis.start(["--requirepass", "changed"]);
    await cancellable(running.saw(/Redis has been away[^]*WRONGPASS/));
    running.child.kill("SIGKILL");
    const { stdout, stderr } = await running.ended;
    assert.match(stdout, /^serving add, .* on the queue 'jobs' of Redis at 127\.0\.0\.1:\d+\n$/);
    assert.doesNotMatch(refused.stdout + refused.stderr + stdout + stderr, /hunter/);
  },
  { flags: ["--requirepass", "hunter2/@#"] },
);

fleetTest("it serves a CommonJS module, and its output is text", async (fleet) => {
  const module = moduleOf("jobs.cjs", 'module.exports = { add: (a, b) => a + b, "\\x1b[2J": () => 1, other: 2 };');
  const { saw } = await fleet.worker({ module });
  await saw(/^serving add, \\u001b\[2J on /);
  assert.equal(await fleet.executor().call("add", 2, 3), 5);
});

fleetTest("SIGTERM lets a running job finish, and a busy thread cannot hold it up", async (fleet) => {
  const running = await fleet.worker({ flags: ["--threads", "2", "--grace", "2"] });
  const [{ call }, quick, busy] = [fleet.executor(), diary(), diary()];
  const jobs = [call("untilReleased", quick.file, "finished"), call("blockUntilReleased", busy.file)];
  await Promise.all([quick.has("began"), busy.has("began")]);
  const ended = running.kill("SIGTERM");
  writeFileSync(`${quick.file}.go`, "");
  assert.equal(await jobs[0], "finished");
  await assert.rejects(jobs[1], { name: "BrokenExecutorError", message: /outlasted its grace/ });
  const { signal, stderr } = await ended;
  assert.deepEqual([signal, stderr], ["SIGTERM", ""]);
});
