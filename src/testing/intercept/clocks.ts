/** `Date`, the clocks of `performance`, `process` and `os`, and `Math.random`. */
import { createRequire } from "node:module";
import { performance } from "node:perf_hooks";
import { setTimeout } from "../../base/real-timers.ts";
import { type Original, patch } from "./patch.ts";
import { liveWorld, type World } from "./world.ts";

/** Every simulation begins at this moment, so that a run repeats on any day. */
const FIRST_DATE = Date.UTC(2025, 0, 1);
/** The monotonic clocks begin here, since caches take a reading of 0 for none. */
const FIRST_UPTIME_MS = 1000;

/** Rounded, since a sum of delays in seconds is not exact. */
function microseconds(world: World): number {
  return Math.round(world.clock.read() * 1e6);
}

export function dateNow(world: World): number {
  return FIRST_DATE + Math.floor(microseconds(world) / 1000);
}

function uptimeMs(world: World): number {
  return (FIRST_UPTIME_MS * 1000 + microseconds(world)) / 1000;
}

function uptime(world: World): number {
  return uptimeMs(world) / 1000;
}

function uptimeNs(world: World): bigint {
  return BigInt(FIRST_UPTIME_MS * 1000 + microseconds(world)) * 1000n;
}

function hrtime(world: World, [seconds, nanoseconds]: [number, number] = [0, 0]): [number, number] {
  const elapsed = uptimeNs(world) - BigInt(seconds) * 1_000_000_000n - BigInt(nanoseconds);
  return [Number(elapsed / 1_000_000_000n), Number(elapsed % 1_000_000_000n)];
}

/** Once its simulation has ended, code reads the real thing. */
export function patchReading<Args extends unknown[]>(
  target: object,
  key: string,
  read: (world: World, ...args: Args) => unknown,
): void {
  patch(target, key, (world, original: Original, ...args: Args) =>
    world.live ? read(world, ...args) : original(...args),
  );
}

const RealDate = Date;
const VirtualDate: DateConstructor = new Proxy(RealDate, {
  construct(target, args, newTarget) {
    const world = args.length === 0 ? liveWorld() : undefined;
    return Reflect.construct(
      target,
      world ? [dateNow(world)] : args,
      newTarget === VirtualDate ? target : newTarget,
    ) as Date;
  },
  apply: () => String(new VirtualDate()),
});

/** `node:os` itself: its default import is only a view. */
let system: object | undefined;

const getters = new WeakSet<object>();

/** Makes `target[key]` read as `inside` in a simulation. Outside, it is whatever it was, or is set to. */
function splitProperty(target: object, key: string, inside: (world: World) => unknown): void {
  const before = Object.getOwnPropertyDescriptor(target, key) as { get?: object; enumerable?: boolean } | undefined;
  if (getters.has(before?.get ?? getters)) return;
  let outside: unknown = Reflect.get(target, key);
  const get = (): unknown => {
    const world = liveWorld();
    return world === undefined ? outside : inside(world);
  };
  getters.add(get);
  // In Jest's sandbox, the setter of a global is not called on `globalThis`.
  const set = function (this: object, value: unknown): void {
    if (!Object.prototype.isPrototypeOf.call(target, this)) outside = value;
    else Object.defineProperty(this, key, { value, writable: true, enumerable: true, configurable: true });
  };
  Object.defineProperty(target, key, { get, set, configurable: true, enumerable: before?.enumerable ?? false });
}

/** Outside, `Date` is the very same function as before. On both sides, `date.constructor === Date`. */
function splitDate(): void {
  splitProperty(globalThis, "Date", () => VirtualDate);
  if (Object.getPrototypeOf(RealDate.prototype) !== Object.prototype) return;
  // `util.inspect` names an object by the first `constructor` that is no getter.
  const named = Object.create(Object.prototype, { constructor: { value: RealDate, writable: true } }) as object;
  Object.setPrototypeOf(RealDate.prototype, named);
  splitProperty(RealDate.prototype, "constructor", () => VirtualDate);
}

/** Node's own is at the mercy of the garbage collector: inside `AbortSignal.any` it fires in some runs only. */
function timeoutSignal(_world: World, original: Original, delay: number): unknown {
  if (delay !== delay >>> 0) return original(delay); // Which says what is wrong.
  const controller = new AbortController();
  const abort = (): void =>
    controller.abort(new DOMException("The operation was aborted due to timeout", "TimeoutError"));
  setTimeout(abort, delay).unref();
  return controller.signal;
}

function isOptions(value: unknown): value is Record<string, unknown> | null | undefined {
  return value == null || typeof value === "object";
}

/** Node's marks and measures read its clock directly, unless they are told the time. */
function mark(world: World, original: Original, ...args: unknown[]): unknown {
  const [name, options] = args;
  if (!world.live || args.length === 0 || !isOptions(options)) return original(...args);
  return original(name, { detail: options?.detail, startTime: options?.startTime ?? uptimeMs(world) });
}

function measure(world: World, original: Original, ...args: unknown[]): unknown {
  const [name, from, endMark] = args;
  if (!world.live || args.length === 0 || endMark !== undefined) return original(...args);
  const { start, end, duration, detail } = isOptions(from)
    ? (from ?? {})
    : ({ start: from } as Record<string, unknown>);
  if (end !== undefined || (start !== undefined && duration !== undefined)) return original(...args);
  return original(name, { start, detail, end: uptimeMs(world) });
}

export function hookClocks(): void {
  patchReading(RealDate, "now", dateNow);
  splitDate();
  patchReading(performance, "now", uptimeMs);
  splitProperty(performance, "timeOrigin", () => FIRST_DATE - FIRST_UPTIME_MS);
  patch(performance, "mark", mark);
  patch(performance, "measure", measure);
  patchReading(process.hrtime, "bigint", uptimeNs);
  patchReading(process, "hrtime", hrtime);
  patchReading(process, "uptime", uptime);
  patchReading((system ??= createRequire(process.execPath)("node:os") as object), "uptime", uptime);
  patchReading(Math, "random", (world) => world.random());
  patch(AbortSignal, "timeout", timeoutSignal);
}
