import { threadFunction, timeout, TimeoutError, toThread } from "asyncio-ts";
import type { slowHash } from "./hash.ts";
import { type Reply, ReplyError } from "./resp.ts";
import type { Store } from "./store.ts";

const hashJob = threadFunction<typeof slowHash>(new URL("./hash.ts", import.meta.url), "slowHash");

/** Latin-1 gives each byte a character of its own, so keys may be any bytes. */
const text = (word: Buffer): string => word.toString("latin1");

/** A word is a view into a larger read, which it would keep alive if it were stored. */
const copy = (word: Buffer): Buffer => Buffer.from(word);

function integer(word: Buffer): bigint {
  if (/^(0|-?[1-9]\d{0,18})$/.test(text(word))) return inRange(BigInt(text(word)));
  throw new ReplyError("ERR value is not an integer or out of range");
}

function inRange(value: bigint): bigint {
  if (BigInt.asIntN(64, value) === value) return value;
  throw new ReplyError("ERR value is not an integer or out of range");
}

function set(store: Store, key: Buffer, value: Buffer, option?: Buffer, seconds?: Buffer): Reply {
  if (option !== undefined && (text(option).toUpperCase() !== "EX" || seconds === undefined)) {
    throw new ReplyError("ERR syntax error: SET takes key value [EX seconds]");
  }
  const lifetime = seconds && Number(integer(seconds));
  if (lifetime !== undefined && lifetime <= 0) throw new ReplyError("ERR invalid expire time: it must be 1 or more");
  store.set(text(key), copy(value), lifetime);
  return "OK";
}

function increment(store: Store, key: Buffer): Reply {
  const next = inRange(integer(store.string(text(key)) ?? Buffer.from("0")) + 1n);
  store.set(text(key), Buffer.from(String(next)), "keep");
  return next;
}

async function blockingPop(store: Store, ...words: Buffer[]): Promise<Reply> {
  const seconds = text(words.pop()!);
  if (!/^\d*\.?\d+$/.test(seconds)) throw new ReplyError("ERR timeout must be a number of seconds, or 0 for none");
  try {
    const [key, item] = await timeout(Number(seconds) || undefined, () => store.pop(words.map(text)));
    return [Buffer.from(key, "latin1"), item];
  } catch (error) {
    if (error instanceof TimeoutError) return null;
    throw error;
  }
}

type Command = [fewest: number, most: number, run: (store: Store, ...words: Buffer[]) => Reply | Promise<Reply>];

const COMMANDS = new Map<string, Command>([
  ["PING", [0, 1, (_store, message?: Buffer) => message ?? "PONG"]],
  ["ECHO", [1, 1, (_store, message) => message]],
  ["GET", [1, 1, (store, key) => store.string(text(key)) ?? null]],
  ["SET", [2, 4, set]],
  ["DEL", [1, Infinity, (store, ...keys) => keys.filter((key) => store.delete(text(key))).length]],
  ["INCR", [1, 1, increment]],
  ["LPUSH", [2, Infinity, (store, key, ...items) => store.push(text(key), items.map(copy))]],
  ["BLPOP", [2, Infinity, blockingPop]],
  ["HASH", [2, 2, async (_store, secret, salt) => Buffer.from(await toThread(hashJob, secret, salt))]],
]);

/** Gives the reply at once, or a promise of it if the command has to wait. */
export function execute(store: Store, name: Buffer, words: Buffer[]): Reply | Promise<Reply> {
  try {
    const command = COMMANDS.get(text(name).toUpperCase());
    if (command === undefined) throw new ReplyError(`ERR unknown command '${text(name).slice(0, 64)}'`);
    const [fewest, most, run] = command;
    if (words.length < fewest || words.length > most)
      throw new ReplyError(`ERR wrong number of arguments for '${text(name)}'`);
    const reply = run(store, ...words);
    return reply instanceof Promise ? reply.catch(asReply) : reply;
  } catch (error) {
    return asReply(error);
  }
}

function asReply(error: unknown): ReplyError {
  if (error instanceof ReplyError) return error;
  throw error;
}
