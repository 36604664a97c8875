// Random programs that mix library waits with everything else, and a referee that knows which line each wait is on.
import { AsyncResource } from "node:async_hooks";
import pLimit from "p-limit";
import * as aio from "asyncio-ts";

const LEAVES = {
  exact: ["sleep", "sleep", "ready", "foreign", "microtask", "cancellable", "ask"],
  inexact: ["signal", "staleSignal", "lateSignal", "queuedSleep", "queuedQuery", "memo"],
};
const NESTS = {
  exact:
    "sequence sequence all race void listener asyncGenerator steps timeout group hold uncancellable finally finally wrap",
  inexact: "limit handMade awaitedLater any",
};
/** What cancels the program. Only a deadline with a grace has programs that swallow their cancellation. */
const ROOTS = ["task", "task", "task", "timeout", "timeout", "timeout", "grace", "request"];
const LISTS = ["sequence", "all", "race", "any", "group"];

/** With `exactOnly`, a program has only forms whose delivery can be proved. */
export function generate(seed, exactOnly) {
  let state = seed;
  const below = (limit) => {
    state = (state + 0x9e3779b9) | 0;
    let bits = Math.imul(state ^ (state >>> 16), 0x21f0aaad);
    bits = Math.imul(bits ^ (bits >>> 15), 0x735a2d97);
    return ((bits ^ (bits >>> 15)) >>> 0) % limit;
  };
  const leaves = [...LEAVES.exact, ...(exactOnly ? [] : LEAVES.inexact)];
  const root = ROOTS[below(ROOTS.length)];
  const nests = `${NESTS.exact}${exactOnly ? "" : ` ${NESTS.inexact}`}`.split(" ");
  if (root === "grace") nests.push("swallow", "swallow", "swallow", "retry", "refuse");
  const node = (depth) => {
    if (below(5) >= depth + 1 || depth === 0) return [leaves[below(leaves.length)], below(4)];
    const kind = nests[below(nests.length)];
    return [kind, below(5), ...Array.from({ length: LISTS.includes(kind) ? 2 + below(2) : 1 }, () => node(depth - 1))];
  };
  return { body: ["sequence", 0, node(3), node(3), ["sleep", 1]], cancelAt: below(14) / 2, root, grace: below(4) };
}

/** Every delay is a multiple of this, so that a whole program ends before a guess is checked again. */
const TICK = 1 / 64;

class Line {
  constructor(parent, awaited = true) {
    Object.assign(this, { parent, awaited, thrownAt: false });
  }

  leadsTo(root) {
    return this === root || (this.awaited && this.parent?.leadsTo(root) === true);
  }
}

class Scope {
  open = true;

  /** `own` gives how often it has been cancelled itself. An uncancellable scope and a task have no `outer`. */
  constructor(outer, line, own) {
    Object.assign(this, { outer, line, own });
    this.delivered = outer?.requests() ?? 0;
  }

  requests() {
    return (this.frozen ?? this.own()) + (this.outer?.requests() ?? 0);
  }

  get hasPending() {
    return this.open && this.requests() > this.delivered;
  }

  *chain() {
    yield this;
    if (this.outer) yield* this.outer.chain();
  }
}

class Referee {
  /** The kinds of fault seen. */
  faults = new Set();
  loop = aio.getRunningLoop();
  queue = pLimit(1);
  /** What any line has caught, for others to ask about. */
  errors = [];

  after(ticks, callback) {
    return this.loop.callLater(ticks * TICK, callback);
  }

  foreign(ticks) {
    return new Promise((resolve) => this.after(ticks, resolve));
  }

  /** A call that takes a signal, as Node's own do. It may leave its listener behind, or reject only after more I/O. */
  withSignal(ticks, signal, { stale = false, late = false } = {}) {
    return new Promise((resolve, reject) => {
      const abort = () => {
        const error = Object.assign(new Error("aborted", { cause: signal.reason }), { name: "AbortError" });
        if (late) this.after(1, () => reject(error));
        else reject(error);
      };
      if (signal.aborted) return abort();
      signal.addEventListener("abort", abort);
      this.after(ticks, () => (stale || signal.removeEventListener("abort", abort), resolve()));
    });
  }

  thrown({ scope, line }) {
    for (let each = line; each; each = each.parent) each.thrownAt = true;
    for (const each of scope.chain()) if (line.leadsTo(each.line)) each.delivered = each.requests();
  }

  /** Follows a call that can throw a cancellation. One that is `library` must not return while one is pending. */
  async watch(where, library, call) {
    const [began, pendingAtStart] = [this.loop.time(), where.scope.hasPending];
    try {
      await call();
    } catch (error) {
      this.thrown(where);
      this.errors.push(error);
      throw error;
    }
    const { scope, line } = where;
    if (library && began > where.overdue && scope.open) this.faults.add("waited after its grace");
    // A call that took no time may have returned before a cancellation of the same instant.
    if (library && scope.hasPending && (pendingAtStart || this.loop.time() > began) && line.leadsTo(scope.line))
      this.faults.add("late");
  }

  /** A line that nobody awaits. Its cancellation is left unhandled on purpose. */
  aside(where, play) {
    return play({ ...where, line: new Line(where.line, false) });
  }

  async inScope(outer, line, own, node) {
    const scope = new Scope(outer, line, own);
    try {
      await this.play(node, { scope, line });
    } finally {
      scope.frozen = own();
      scope.open = false;
    }
  }

  task(owner, node) {
    let requests = 0;
    const task = owner.createTask(() => this.inScope(undefined, new Line(), () => requests, node));
    const cancel = task.cancel.bind(task);
    task.cancel = () => !task.done() && (requests++, cancel());
    task.addDoneCallback(() => {
      if (requests > 0 && !task.cancelled() && !isStray(task.exception())) this.faults.add("lost");
      if (requests === 0 && task.cancelled()) this.faults.add("somebody else's");
    });
    return task;
  }

  async timeout(ticks, node, where) {
    let control;
    try {
      await aio.timeout(ticks * TICK, async (given) => {
        control = given;
        await this.inScope(where.scope, new Line(where.line), () => Number(given.expired()), node);
      });
      if (control.expired()) this.faults.add("lost");
    } catch (error) {
      if (error instanceof aio.TimeoutError) return;
      this.thrown(where);
      throw error;
    }
  }

  /** Whatever the body does, the block must fail, and no wait may succeed once the grace is over. */
  async withGrace(ticks, grace, node) {
    const [deadline, overdue] = [ticks, ticks + grace].map((each) => this.loop.time() + each * TICK);
    const play = async (control) => {
      const scope = new Scope(undefined, new Line(), () => Number(control.expired()));
      await this.play(node, { scope, line: scope.line, overdue }).finally(() => (scope.open = false));
    };
    try {
      await aio.timeoutAt(deadline, play, { grace: grace * TICK });
      if (this.loop.time() > deadline) this.faults.add("succeeded after its deadline");
    } catch (error) {
      if (!(error instanceof aio.TimeoutError)) throw error;
    }
  }

  /** The handler's own promise is not known to the library, but it is to the referee. */
  async request(server, ticks, node) {
    let requests = 0;
    const connecting = aio.openConnection({ host: "127.0.0.1", port: server.address().port });
    const handled = new Promise((resolve) =>
      server.once("request", (_request, response) => {
        const task = aio.currentTask();
        this.after(ticks, () => !response.writableEnded && task.cancel() && requests++);
        const outcome = this.inScope(undefined, new Line(), () => requests, node).catch((error) => error);
        void outcome.then((error) => (response.end(), resolve({ task, error })));
      }),
    );
    const { writer } = await connecting;
    writer.write("GET / HTTP/1.1\r\nHost: census\r\n\r\n");
    const { task, error } = await handled;
    writer.close();
    await aio.wait([task]);
    if (requests > 0 && !task.cancelled()) this.faults.add("lost");
    if (requests === 0 && task.cancelled()) this.faults.add("somebody else's");
    if (error !== undefined && !aio.isCancellation(error) && !isStray(error)) throw error;
  }

  /** Every question that must change nothing. */
  ask() {
    const signal = aio.currentSignal();
    return [signal.aborted, signal.reason, aio.isCancelled(), aio.timeRemaining(), this.errors.map(aio.isCancellation)];
  }

  async combine(kind, nodes, where) {
    const lines = nodes.map(() => new Line(where.line));
    const branches = nodes.map((node, index) => this.play(node, { ...where, line: lines[index] }));
    const combined = Promise[kind](branches);
    try {
      await combined;
      // A race drops the errors of its losers, as a catch would.
      if (kind === "race" && lines.some((line) => line.thrownAt)) this.faults.add("raced");
    } finally {
      for (const line of lines) line.awaited = false;
    }
  }

  async cleanUp(ticks, node, where) {
    let unwinding;
    try {
      await this.play(node, where);
    } catch (error) {
      if (!isStray(error) && !(error instanceof aio.ExceptionGroup)) unwinding = where.scope.requests();
      throw error;
    } finally {
      if (ticks === 4) await this.foreign(1);
      try {
        await this.watch(where, false, async () => (await aio.sleep(ticks * TICK), await aio.sleep(0)));
      } catch (error) {
        const onMainLine = [...where.scope.chain()].every((scope) => where.line.leadsTo(scope.line));
        if (where.scope.requests() === unwinding) this.faults.add(onMainLine ? "doubled" : "doubled aside");
        // eslint-disable-next-line no-unsafe-finally
        throw error;
      }
    }
  }

  async play([kind, ticks, ...nodes], where) {
    const [inner] = nodes;
    const body = () => this.play(inner, where);
    switch (kind) {
      case "sleep":
        return await this.watch(where, true, () => aio.sleep(ticks * TICK));
      case "ready":
        return await this.watch(where, true, () => new aio.Queue().put(1));
      case "cancellable":
        return await this.watch(where, true, () => aio.cancellable((signal) => this.withSignal(ticks, signal)));
      case "ask":
        return void (this.asks && this.ask());
      case "foreign":
        return await this.foreign(ticks);
      case "microtask":
        return await Promise.resolve();
      case "signal":
      case "staleSignal":
      case "lateSignal": {
        const how = { stale: kind === "staleSignal", late: kind === "lateSignal" };
        return await this.watch(where, false, () => this.withSignal(ticks, aio.currentSignal(), how));
      }
      case "queuedSleep":
        return await this.queue(() => this.play(["sleep", ticks], where));
      case "queuedQuery":
        return await this.queue(() => this.foreign(ticks));
      case "memo":
        return await this.watch(where, false, () => (this.memo ??= (async () => await aio.sleep(ticks * TICK))()));
      case "sequence":
        for (const node of nodes) await this.play(node, where);
        return;
      case "all":
      case "race":
      case "any":
        return await this.combine(kind, nodes, where);
      case "void":
        return void this.aside(where, (side) => this.play(inner, side)).catch(ticks % 2 ? rethrowOurs : () => {});
      case "listener":
        return void this.after(
          ticks,
          AsyncResource.bind(() => void this.aside(where, (side) => this.play(inner, side)).catch(rethrowOurs)),
        );
      case "asyncGenerator":
        for await (const step of twice(body)) if (step === ticks) break;
        return;
      case "steps":
        return await this.watch(where, false, () => stepsAround(body));
      case "hold":
        return await this.watch(where, false, () => new aio.Lock().hold(body));
      case "timeout":
        return await this.timeout(ticks, inner, where);
      case "group":
        return await this.watch(where, false, () =>
          aio.taskGroup((group) => nodes.forEach((node) => this.task(group, node))),
        );
      case "uncancellable":
        return await aio.uncancellable(() => this.inScope(undefined, new Line(where.line), () => 0, inner));
      case "finally":
        return await this.cleanUp(ticks, inner, where);
      case "wrap":
        return await body().catch((cause) => Promise.reject(new Error("a query failed", { cause })));
      case "swallow":
        return await body().catch(() => {});
      case "retry":
        for (let attempt = 0; attempt < 3; attempt++) await body().catch(() => {});
        return;
      case "refuse":
        return await body().catch(() => aio.currentTask()?.uncancel());
      case "limit":
        return await pLimit(1)(body);
      case "handMade":
        return await new Promise((resolve, reject) =>
          body().then(
            () => resolve(),
            (error) => reject(error),
          ),
        );
      case "awaitedLater": {
        const line = new Line(where.line, false);
        const started = this.play(inner, { ...where, line });
        started.catch(() => {});
        await this.foreign(ticks);
        line.awaited = true;
        return await this.watch(where, false, () => started);
      }
    }
    throw new Error(`no such kind: ${kind}`);
  }
}

function isStray(error) {
  if (error instanceof AggregateError) return error.errors.some(isStray);
  return (
    error != null &&
    (/detached\(\)/.test(error.message) || (!(error instanceof aio.TimeoutError) && isStray(error.cause)))
  );
}

function rethrowOurs(error) {
  if (!isStray(error)) throw error;
}

async function* twice(body) {
  yield (await body(), 0);
  yield (await body(), 1);
}

const stepsAround = aio.coroutine(function* (body) {
  yield* aio.sleep(0);
  yield* new aio.Semaphore(1).hold(body);
});

async function playOnce({ body, cancelAt, root, grace }, server, asks) {
  const referee = Object.assign(new Referee(), { asks });
  const began = referee.loop.time();
  let task;
  if (root === "grace") task = aio.createTask(() => referee.withGrace(cancelAt, grace, body));
  else if (root === "request") task = aio.createTask(() => referee.request(server, cancelAt, body));
  else task = referee.task(aio, root === "timeout" ? ["timeout", cancelAt, body] : body);
  if (root === "task") referee.after(cancelAt, () => task.cancel());
  await aio.wait([task]);
  const ticks = Math.round((referee.loop.time() - began) / TICK);
  if (!task.cancelled() && task.exception() !== undefined && !isStray(task.exception())) throw task.exception();
  // A whole second, so that the next program's times are exact.
  await new Promise((resolve) => referee.loop.callAt(Math.ceil(referee.loop.time()) + 30, resolve));
  return { faults: referee.faults, ticks };
}

/** Under a grace the program may swallow what it likes, and its cleanup is cancelled again on purpose. */
const FAULTS_OF_GRACE = ["succeeded after its deadline", "waited after its grace"];

/**
 * Plays a program on the running loop, whose clock must be virtual, and where `server` is being served. Gives the kinds
 * of fault that it showed. One that asks is also played without its questions, and must then take as long.
 */
export async function play(program, server) {
  const { faults, ticks } = await playOnce(program, server, true);
  if (program.root === "grace") for (const fault of faults) if (!FAULTS_OF_GRACE.includes(fault)) faults.delete(fault);
  const asks = JSON.stringify(program.body).includes('"ask"');
  if (!asks || (await playOnce(program, server, false)).ticks >= ticks) return faults;
  // A timer of the server's can break a tie, so the difference must show twice.
  const [withAsking, without] = [await playOnce(program, server, true), await playOnce(program, server, false)];
  if (without.ticks < withAsking.ticks) faults.add("later for asking");
  return faults;
}
