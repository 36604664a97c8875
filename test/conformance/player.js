// Plays the programs that record.py generates, and compares each trace with CPython's.
import { readFileSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import * as aio from "asyncio-ts";
import { simulate } from "asyncio-ts/testing";

const HORIZON = 1000;

// The player yields what it waits for. A style turns that into one of the two kinds of coroutine.
const styles = {
  async: (body) =>
    async function (...args) {
      const steps = body(...args);
      for (let step = steps.next(); ;) {
        if (step.done) return step.value;
        let value;
        try {
          value = await (typeof step.value === "function" ? step.value() : step.value);
        } catch (error) {
          step = steps.throw(error);
          continue;
        }
        step = steps.next(value);
      }
    },
  generator: (body) =>
    function* (...args) {
      const steps = body(...args);
      for (let step = steps.next(); ;) {
        if (step.done) return step.value;
        let value;
        try {
          value = yield* typeof step.value === "function" ? step.value() : step.value;
        } catch (error) {
          step = steps.throw(error);
          continue;
        }
        step = steps.next(value);
      }
    },
};

class Planted extends Error {}

function describe(value) {
  if (value instanceof aio.ExceptionGroup) return `Group(${value.errors.map(describe)})`;
  if (value instanceof Planted) return value.message;
  return value instanceof Error ? value.name : String(value);
}

class Player {
  trace = [];
  tasks = new Map();
  loop = aio.getRunningLoop();
  lock = new aio.Lock();
  semaphore = new aio.Semaphore(2);
  event = new aio.Event();
  condition = new aio.Condition();
  queue = new aio.Queue(1);
  barriers = { 2: new aio.Barrier(2), 3: new aio.Barrier(3) };
  /** CPython's places can repeat once a party has been cancelled, so from then on they are not compared. */
  lostAParty = new Set();

  constructor(style) {
    this.style = style;
  }

  log = (task, text) => void this.trace.push(`${this.loop.time()}s T${task} ${text}`);

  start(owner, id, block) {
    const task = owner.createTask(this.style(() => this.work(id, block)));
    this.tasks.set(id, task);
    task.addDoneCallback(() => {
      this.log(id, `end ${task.cancelled() ? "cancelled" : describe(task.exception() ?? task.result())}`);
    });
  }

  *work(task, block) {
    this.log(task, "start");
    yield this.call(task, block);
    return `R${task}`;
  }

  call(task, block, group) {
    return this.style(() => this.block(task, block, group));
  }

  *block(task, block, group) {
    for (const [verb, ...args] of block) {
      const result = yield* this.step(task, group, verb, args);
      this.log(task, result === undefined ? verb : `${verb} ${result}`);
    }
  }

  *step(task, group, verb, [first, second, third]) {
    switch (verb) {
      case "sleep":
        return void (yield aio.sleep(first));
      case "spawn":
      case "child":
        return this.start(verb === "child" ? group : aio, first, second);
      case "cancel":
        return this.tasks.get(first)?.cancel() ?? false;
      case "raise":
        throw new Planted(first);
      case "catch":
        try {
          return void (yield this.call(task, second, group));
        } catch (error) {
          if (error instanceof aio.CancelledError !== (first === "cancel")) throw error;
          return describe(error);
        }
      case "finally":
        try {
          return void (yield this.call(task, first, group));
        } finally {
          yield this.call(task, second, group);
        }
      case "timeout":
        return void (yield aio.timeout(first, this.call(task, second, group)));
      case "group":
        return void (yield aio.taskGroup(this.style((inner) => this.block(task, first, inner))));
      case "lock":
      case "semaphore":
        yield this[verb].acquire();
        try {
          this.log(task, "holds");
          return void (yield this.call(task, first, group));
        } finally {
          this[verb].release();
        }
      case "eventWait":
        return void (yield this.event.wait());
      case "eventSet":
        return void this.event.set();
      case "eventClear":
        return void this.event.clear();
      case "conditionWait":
      case "conditionNotify":
        yield this.condition.acquire();
        try {
          return void (verb === "conditionWait" ? yield this.condition.wait() : this.condition.notify(first));
        } finally {
          this.condition.release();
        }
      case "get":
        return yield this.queue.get();
      case "put":
        return void (yield this.queue.put(first));
      case "taskDone":
        try {
          return void this.queue.taskDone();
        } catch (error) {
          if (!(error instanceof RangeError)) throw error;
          return "refused";
        }
      case "queueJoin":
        return void (yield this.queue.join());
      case "queueShutdown":
        this.queue.shutdown({ immediate: first });
        return this.queue.qsize();
      case "barrierWait":
        try {
          const place = yield this.barriers[first].wait();
          return this.lostAParty.has(first) ? "passed" : place;
        } catch (error) {
          if (error instanceof aio.CancelledError) this.lostAParty.add(first);
          throw error;
        }
      case "barrierReset":
        return void (yield this.barriers[first].reset());
      case "barrierAbort":
        return void (yield this.barriers[first].abort());
      case "barrierState":
        return this.barriers[first].broken ? "broken" : this.barriers[first].nWaiting;
      case "asCompleted":
      case "asCompletedResults":
        return yield* this.asCompleted(task, verb, first, second, third);
      case "callback":
        if (first) return void this.loop.callLater(first, this.log, task, "called");
        return void this.loop.callSoon(this.log, task, "called");
      default:
        return yield* this.join(
          verb,
          [first].flat().filter((id) => this.tasks.has(id)),
          second,
          third,
        );
    }
  }

  *asCompleted(task, verb, ids, timeout, between) {
    const all = ids.flatMap((id) => this.tasks.get(id) ?? []);
    const tasks = [...all.filter((each) => each.done()).slice(0, 1), ...all.filter((each) => !each.done())];
    const completions = aio.asCompleted(tasks, { timeout });
    if (verb === "asCompleted") {
      for (let iterator = completions[Symbol.asyncIterator](), step; !(step = yield iterator.next()).done;) {
        this.log(task, `sees ${tasks.indexOf(step.value)}`);
        yield* this.block(task, between);
      }
      return;
    }
    for (const result of completions) {
      try {
        this.log(task, `gets ${yield result}`);
      } catch (error) {
        if (error instanceof aio.CancelledError) throw error;
        this.log(task, `gets ${describe(error)}`);
      }
      yield* this.block(task, between);
    }
  }

  *join(verb, ids, second, third) {
    const tasks = ids.map((id) => this.tasks.get(id));
    if (tasks.length === 0) return "skipped";
    switch (verb) {
      case "await":
        return yield tasks[0];
      case "shield":
        return yield aio.shield(tasks[0]);
      case "waitFor":
        return yield aio.waitFor(tasks[0], second);
      case "gather":
        return (yield aio.gather(tasks, { returnExceptions: second })).map(describe).join();
      case "wait": {
        const { done } = yield aio.wait(tasks, { timeout: second, returnWhen: aio[third] });
        return `done=${ids.filter((id) => done.has(this.tasks.get(id)))}`;
      }
      default:
        throw new Error(`unknown verb ${verb}`);
    }
  }
}

function play(program, style) {
  return simulate(async () => {
    const player = new Player(style);
    player.loop.setExceptionHandler(() => {});
    player.start(aio, 0, program);
    for (let round = 0; round < 100; round++) {
      await aio.sleep(HORIZON);
      const waiting = [...player.tasks.values()].filter((task) => !task.done());
      if (waiting.length === 0) break;
      for (const task of waiting) task.cancel();
    }
    return player.trace;
  });
}

export const BASIC = new URL("traces.jsonl.gz", import.meta.url);
/** These also use barriers, `asCompleted` and queue shutdown. */
export const EXTENDED = new URL("extended-traces.jsonl.gz", import.meta.url);

export function readCases(file = BASIC) {
  const text = String(file).endsWith(".gz") ? gunzipSync(readFileSync(file)) : readFileSync(file);
  return String(text)
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));
}

/** Plays each case in both styles. Gives the number of matches, and a description of each difference, shortest first. */
export async function replay(cases) {
  const differences = [];
  let passed = 0;
  for (const { seed, program, trace } of cases) {
    for (const [name, style] of Object.entries(styles)) {
      const got = await play(program, style).catch((error) => [`threw ${error?.stack}`]);
      const at = [...trace, undefined].findIndex((line, i) => line !== got[i]);
      if (at < 0) passed++;
      else {
        const heading = `seed ${seed}, ${name} style: ${JSON.stringify(program)}`;
        differences.push([heading, ...trace.slice(0, at), `expected ${trace[at]}`, `got ${got[at]}`].join("\n  "));
      }
    }
  }
  return { passed, differences: differences.sort((a, b) => a.length - b.length) };
}
