import { testRule } from "./support.js";

const flagged = (code, output = code) => [code, "losersRunOn", { useRace: output.replace("Promise.race", "race") }];
const PAUSE = "async function pause() { await sleep(1); }";

testRule("prefer-race", {
  header: `import { createTask, Queue, race, sleep } from "asyncio-ts"; const jobs = new Queue();`,
  valid: [
    "await race([jobs.get(), sleep(1)]);",
    "await Promise.race([fetch(a), fetch(b)]);",
    "await Promise.race(list); await Promise.race();",
    "await Promise.all([jobs.get(), sleep(1)]);",
    "const task = createTask(work); await Promise.race([task, sleep(1)]);",
    `${PAUSE} const shared = pause(); await Promise.race([shared, other]);`,
    "function f(Promise) { return Promise.race([sleep(1)]); }",
    "function f(sleep) { return Promise.race([sleep(1)]); }",
  ],
  invalid: [
    flagged("await Promise.race([jobs.get(), sleep(1)]);"),
    flagged("await Promise.race([query(), , sleep(1)]);"),
    flagged("async function f() { return Promise.race([...list.map((each) => sleep(each))]); }"),
    flagged("const both = [jobs.get(), sleep(1)]; await Promise.race(both);"),
    flagged(
      `${PAUSE} await Promise.race([pause(), query()]);`,
      `${PAUSE} await Promise.race([() => pause(), query()]);`,
    ),
    [`${PAUSE} await Promise.race([pause(await query()), other]);`, "losersRunOn"],
    ["async function f() { await query(); await sleep(1); } await Promise.race([f(), other]);", "losersRunOn"],
    ["await Promise.race(list.map(async (each) => sleep(each)));", "losersRunOn"],
    ["const first = Promise.race([jobs.get(), sleep(1)]);", "losersRunOn"],
  ],
  typed: { invalid: [flagged("await Promise.race<unknown>([jobs?.get()!, sleep(1) as Promise<void>] as const);")] },
});
