/**
 * `fetch` is undici, which keeps three things for the whole process: its pools, a coarse clock for its timeouts, and a
 * parser that it compiles unseen on first use. The first two are split by host, and the third is done beforehand.
 *
 * This reads undici's insides. One that looks different is left as it is: its timeouts then stay real, and its use of
 * an earlier simulation's connection fails the run.
 */
import { createRequire } from "node:module";
import nodeStream from "node:stream";
import { nodeGlobal } from "../../base/realm.ts";
import { clearTimeout, queueMicrotask, setTimeout } from "../../base/real-timers.ts";
import { symbolOn } from "../../base/symbols.ts";
import { afterPoll } from "../../scheduler/clock.ts";
import type { Machine } from "../network/fabric.ts";
import { type Original, patch } from "./patch.ts";
import { currentWorld, type World } from "./world.ts";

const GLOBAL_DISPATCHERS = [1, 2].map((version) => Symbol.for(`undici.globalDispatcher.${version}`));
const AGENT_FILE = /[\\/]undici[^\\/]*[\\/]lib[\\/]dispatcher[\\/]agent\.js$/;
const LONGEST_TRIAL_MS = 5000;

interface Agent {
  dispatch(request: object, handler: object): void;
  destroy(): Promise<void>;
}

type AgentClass = new (options: object) => Agent;

interface CoarseTimer {
  _onTimeout(argument: unknown): void;
  _timerArg: unknown;
  _idleTimeout: number;
}

const exactTimers = new WeakMap<CoarseTimer, NodeJS.Timeout>();

function startExactly(this: CoarseTimer): void {
  clearTimeout(exactTimers.get(this));
  exactTimers.set(this, setTimeout(() => this._onTimeout(this._timerArg), this._idleTimeout).unref());
}

function clearExactly(this: CoarseTimer, _world: World, original: Original): void {
  if (exactTimers.has(this)) clearTimeout(exactTimers.get(this));
  else original();
}

/** Sends a request into a stream that leads nowhere. Gives the timer that then waits for the answer. */
async function tryOut(Class: AgentClass): Promise<object | undefined> {
  const ignore = (): void => {};
  let sent = ignore;
  const socket = new nodeStream.Duplex({ read: ignore, write: () => afterPoll(sent) });
  const connect = (_to: unknown, connected: (error: null, socket: object) => void): void =>
    queueMicrotask(() => connected(null, socket));
  const agent = new Class({ connect });
  const limit = setTimeout(() => sent(), LONGEST_TRIAL_MS);
  try {
    await new Promise<void>((resolve) => {
      sent = resolve;
      // Its handlers have two sets of names, and it refuses one that lacks any of a set.
      const handler = { onConnect: ignore, onHeaders: ignore, onData: ignore, onComplete: ignore, onError: sent };
      const response = { onResponseStart: ignore, onResponseData: ignore, onResponseEnd: ignore };
      const newer = { onRequestStart: ignore, ...response, onResponseError: sent };
      agent.dispatch({ origin: "http://trial.invalid", path: "/", method: "GET" }, { ...handler, ...newer });
    });
    const parser = Reflect.get(socket, symbolOn(socket, "parser") ?? "") as { timeout?: object } | undefined;
    return parser?.timeout;
  } finally {
    clearTimeout(limit);
    await agent.destroy();
  }
}

/** From an agent's first request in a simulation on, it has pools for each host beside its own. */
function dispatch(this: object, _world: World, original: Original, ...args: unknown[]): unknown {
  const key = symbolOn(this, "clients");
  if (key !== undefined && "value" in Object.getOwnPropertyDescriptor(this, key)!) {
    const real: unknown = Reflect.get(this, key);
    const pools = new WeakMap<Machine, Map<unknown, unknown>>();
    const get = (): unknown => {
      const machine = currentWorld()?.machine;
      if (machine === undefined) return real;
      if (!pools.has(machine)) pools.set(machine, new Map());
      return pools.get(machine);
    };
    Object.defineProperty(this, key, { get });
  }
  return original(...args);
}

async function prepareClass(Class: AgentClass): Promise<void> {
  patch(Class.prototype as object, "dispatch", dispatch);
  const timer = await tryOut(Class).catch(() => undefined);
  if (timer == null || symbolOn(timer, "kFastTimer") === undefined) return;
  const prototype = Object.getPrototypeOf(timer) as object;
  patch(prototype, "refresh", startExactly);
  patch(prototype, "clear", clearExactly);
}

let modules: NodeJS.Dict<NodeJS.Module> | undefined;

/** Node's own, if it is the global dispatcher, and those of the copies that the program has loaded from npm. */
function agentClasses(): unknown[] {
  void nodeGlobal.Response; // Loads Node's undici.
  const dispatchers = GLOBAL_DISPATCHERS.map((key) => Reflect.get(nodeGlobal, key) as object | undefined);
  modules ??= createRequire(process.execPath).cache;
  const files = Object.keys(modules).filter((file) => file.endsWith("agent.js") && AGENT_FILE.test(file));
  return [
    ...dispatchers.flatMap((each) => (each?.constructor.name === "Agent" ? [each.constructor] : [])),
    ...files.map((file): unknown => modules![file]!.exports),
  ];
}

const prepared = new WeakMap<object, Promise<void>>();

/** For each simulation, since the program may have loaded another copy. */
export async function hookUndici(): Promise<void> {
  for (const Class of agentClasses()) {
    if (typeof Class !== "function") continue;
    if (!prepared.has(Class)) prepared.set(Class, prepareClass(Class as AgentClass));
    await prepared.get(Class);
  }
}
