/** What a command does, as far as stopping it goes, and what it leaves behind on its connection. */
import type { Command, Commander } from "./members.ts";

const ALWAYS_BLOCKING = new Set(
  "blpop brpop brpoplpush blmove blmovem blmpop bzpopmin bzpopmax bzmpop bzmove wait waitaof".split(" "),
);
const TAKE_NOTHING = new Set(["xread", "wait", "waitaof"]);

function nameOf(command: Command): string {
  return String(command.name).toLowerCase();
}

/** Inside MULTI no command blocks, which this does not know of. */
export function blocks(command: Command): boolean {
  const name = nameOf(command);
  if (name !== "xread" && name !== "xreadgroup") return ALWAYS_BLOCKING.has(name);
  // A group, a consumer or a stream may be called "block".
  for (let index = 0; index < command.args.length; index++) {
    const word = String(command.args[index]).toLowerCase();
    if (word === "block" || word === "streams") return word === "block";
    if (word === "group") index += 2;
  }
  return false;
}

/** Whether the reply of a blocking command may hold something that the server has given away. */
export function takesItem(command: Command): boolean {
  return !TAKE_NOTHING.has(nameOf(command));
}

export function identityOf(command: Command): string {
  return JSON.stringify([nameOf(command), ...command.args.map(String)]);
}

export interface Session {
  inMulti: boolean;
  watchesKeys: boolean;
  /** The program has changed something that ioredis would not set again after a reconnect. */
  customised: boolean;
}

const CHANGES = new Map<string, Partial<Session>>([
  ["multi", { inMulti: true }],
  ["exec", { inMulti: false, watchesKeys: false }],
  ["discard", { inMulti: false, watchesKeys: false }],
  ["reset", { inMulti: false, watchesKeys: false, customised: true }],
  ["watch", { watchesKeys: true }],
  ["unwatch", { watchesKeys: false }],
  ["auth", { customised: true }],
  ["hello", { customised: true }],
]);
const CLIENT_SETTINGS = /^(setname|tracking|no-evict|no-touch)$/i;

export function changeBy(command: Command): Partial<Session> | undefined {
  const name = nameOf(command);
  return name === "client" && CLIENT_SETTINGS.test(String(command.args[0])) ? { customised: true } : CHANGES.get(name);
}

const FRESH: Readonly<Session> = { inMulti: false, watchesKeys: false, customised: false };
const sessions = new WeakMap<object, Session>();

/** Of a client, as of the last command that it was given. Of a socket, as of the last that was written to it. */
export function sessionOf(owner: object): Readonly<Session> {
  return sessions.get(owner) ?? FRESH;
}

export function changeSession(owner: object, change: Partial<Session>): void {
  sessions.set(owner, { ...sessionOf(owner), ...change });
}

const BULLMQ_SCRIPT = /^moveToActive(:|$)/;
const BULLMQ_KEY = /:(marker|events|inbox|wait)$/;
const bullmqClients = new WeakSet<object>();

/** BullMQ defines its scripts on each of its connections before it uses it. */
export function noteScript(client: Commander, name: string): void {
  if (BULLMQ_SCRIPT.test(name) && client.scriptsSet !== undefined) bullmqClients.add(client.scriptsSet);
}

/**
 * A BullMQ worker goes on in the async context in which it was made, and a reply that it misses is a stalled job. So its
 * commands belong to no scope. The program may share the client, and its own blocking commands are told by their keys.
 */
export function isBullMQs(client: Commander, command?: Command): boolean {
  if (client.scriptsSet === undefined || !bullmqClients.has(client.scriptsSet)) return false;
  return command === undefined || !blocks(command) || command.args.some((each) => BULLMQ_KEY.test(String(each)));
}
