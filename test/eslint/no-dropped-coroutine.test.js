import { testRule } from "./support.js";

/** `«` and `»` mark the call. */
const fill = (code, open = "", close = "") => code.replace("«", open).replace("»", close);
const asTask = (code) => ({ task: fill(code, "createTask(", ")") });
const dropped = (code) => [fill(code), "dropped", { await: fill(code, "await "), ...asTask(code) }];
const cannotWait = (code) => [fill(code), "dropped", asTask(code)];
const iterated = (code) => [fill(code), "iterated", asTask(code)];
/** `@` marks the callback. */
const returned = (code) => [
  fill(code).replace("@", ""),
  "returned",
  { fixed: fill(code, "await ").replace("@", "async ") },
];

testRule("no-dropped-coroutine", {
  header: `import { EventEmitter } from "node:events";
    import { Bot } from "grammy";
    import { coroutine, createTask, gather, getRunningLoop, Lock, openConnection, Queue, shield, sleep, startServer,
      taskGroup, timeout } from "asyncio-ts";
    const [lock, jobs] = [new Lock(), new Queue()];`,
  valid: [
    "await sleep(1);",
    "const later = sleep(1); await later;",
    "createTask(sleep(1)); gather([a, b]); shield(a);",
    "sleep(1).then(done); void timeout(1, work).catch(report);",
    "sleep(1).close();",
    "jobs.putNowait(1); lock.release();",
    "function f(sleep, jobs) { sleep(1); jobs.put(1); }",
    "let either = new Queue(); either = new Map(); either.get(1);",
    "const save = async () => lock.hold(work); save();",
    "function add(job) { jobs.putNowait(job); return jobs.join(); } add(1);",
    "function* steps() { yield* sleep(1); }",
    "app.get('/', () => timeout(1, work));",
    "app.on('GET', '/', () => timeout(1, work));",
    "new Bot().on('message', () => timeout(1, work));",
    "target.addEventListener('x', () => lock.hold(work));",
    "new EventEmitter({ captureRejections: true }).on('x', () => lock.hold(work));",
    "events.on('x', async () => lock.hold(work));",
    "events.on('x', () => createTask(lock.hold(work)));",
    "function f(setTimeout) { setTimeout(() => sleep(1)); }",
    "await gather(list.map((item) => jobs.put(item)));",
    "await stream.forEach((item) => jobs.put(item));",
    "const a = () => b(), b = () => a(); a();",
  ],
  invalid: [
    dropped("«sleep(1)»;"),
    dropped("async function f() { «jobs.put(1)»; }"),
    dropped("ready && «sleep(1)»;"),
    dropped("ready ? 0 : «sleep(1)»;"),
    dropped("const last = («sleep(1)», 2);"),
    dropped("const save = () => lock.hold(work); «save()»;"),
    dropped("const step = coroutine(function* () {}); «step()»;"),
    dropped("const { writer } = await openConnection(address); «writer.drain()»;"),
    dropped("await startServer(async (reader, writer) => { «writer.drain()»; }, address);"),
    dropped("await taskGroup(async (group) => { «group.start(work)»; });"),
    cannotWait("void «timeout(1, work)»;"),
    cannotWait("function f() { «sleep(1)»; }"),
    cannotWait("class A { static { «sleep(1)»; } }"),
    cannotWait("class A { constructor() { this.jobs = new Queue(); } add() { «this.jobs.put(1)»; } }"),
    [
      "function* f() { sleep(1); }",
      "dropped",
      { await: "function* f() { yield* sleep(1); }", task: "function* f() { createTask(sleep(1)); }" },
    ],
    [
      "function* f() { a && sleep(1); }",
      "dropped",
      { await: "function* f() { a && (yield* sleep(1)); }", task: "function* f() { a && createTask(sleep(1)); }" },
    ],
    ["lock?.hold(work);", "dropped", { await: "await lock?.hold(work);" }],
    iterated("list.forEach((item) => «jobs.put(item)»);"),
    iterated("list.map((item) => { return «jobs.put(item)»; });"),
    returned("events.on('x', @() => «lock.hold(work)»);"),
    returned("new EventEmitter().once('x', @function () { return «lock.hold(work)»; });"),
    returned("process.on('SIGHUP', @() => ready && «lock.hold(work)»);"),
    returned("setInterval(@() => «timeout(1, work)», 1000);"),
    returned("process.nextTick(@() => «jobs.put(1)»);"),
    returned("getRunningLoop().callLater(1, @() => «jobs.put(1)»);"),
    returned("createTask(work).addDoneCallback(@() => «jobs.put(1)»);"),
    ["const save = () => lock.hold(work); events.on('x', save);", "returned"],
  ],
  typed: {
    valid: [
      "function f(jobs: Map<string, number>) { jobs.get('a'); }",
      "function f<Queue>(jobs: Queue) { jobs.get(); }",
    ],
    invalid: [
      dropped("«sleep(1)» as unknown;"),
      dropped("«(lock as Lock)!.hold<void>(work)»;"),
      cannotWait("function f(jobs: Queue<number> | undefined) { «jobs!.put(1)»; }"),
      cannotWait("class A { constructor(private jobs: Queue) {} add() { «this.jobs.put(1)»; } }"),
      ["setTimeout((): unknown => sleep(1));", "returned"],
    ],
  },
});
