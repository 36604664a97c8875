/** What `node:http` keeps for the whole process, or reads from the real clock; and what it adds to the event log. */
import { subscribe } from "node:diagnostics_channel";
import http, { type Agent, type ClientRequest, type IncomingMessage, type ServerResponse } from "node:http";
import { pathOf } from "../../http/request-task.ts";
import type { Machine } from "../network/fabric.ts";
import { dateNow } from "./clocks.ts";
import { type InnerSocket, type Parser, type ParserList, parserListPrototype, rawHandleOf } from "./node-internals.ts";
import { type Original, patch } from "./patch.ts";
import { linkOf } from "./stream-handle.ts";
import { liveWorld, type World } from "./world.ts";

interface Pools extends Agent {
  totalSocketCount: number;
}

/** For each life of a host: what sets its pools' names apart, and the agents that have such pools. */
const hosts = new WeakMap<Machine, { mark: string; agents: Set<Agent> }>();
let hostsSeen = 0;

function forget(agent: Pools, mark: string): void {
  for (const pools of [agent.sockets, agent.freeSockets, agent.requests] as Record<string, unknown[]>[]) {
    for (const name of Object.keys(pools).filter((each) => each.includes(mark))) {
      if (pools !== agent.requests) agent.totalSocketCount -= pools[name]!.length;
      delete pools[name];
    }
  }
}

/** An agent pools its connections and TLS sessions by this name, so one agent serves each host from a pool of its own. */
function poolName(this: Pools, world: World, original: Original, ...args: unknown[]): string {
  let host = hosts.get(world.machine);
  if (host === undefined) hosts.set(world.machine, (host = { mark: `:[simulated ${++hostsSeen}]`, agents: new Set() }));
  const { mark, agents } = host;
  if (!agents.has(this) && this.freeSockets !== undefined) world.atEnd(() => forget(this, mark));
  agents.add(this);
  return `${original(...args) as string}${mark}`;
}

/** Node's Date header comes from the real clock, through a cache. */
function storeHeader(
  this: ServerResponse & { _header: string },
  world: World,
  original: Original,
  ...args: unknown[]
): void {
  if (!this.sendDate || !world.live) return void original(...args);
  this.sendDate = false;
  try {
    original(...args);
  } finally {
    this.sendDate = true;
  }
  if (/\r\ndate:/i.test(this._header)) return;
  const line = `\r\nDate: ${new Date(dateNow(world)).toUTCString()}`;
  this._header = this._header.replace(/(?=\r\n(?:Connection:|\r\n))/, line);
}

/** Node measures a server's `headersTimeout` and `requestTimeout` outside JavaScript, on the real clock. */
function overdueRequests(
  this: ParserList,
  world: World,
  _original: Original,
  headersMs: number,
  requestMs: number,
): Parser[] {
  return this.active().filter(({ socket, incoming }) => {
    const link = socket == null ? undefined : linkOf(rawHandleOf(socket as InnerSocket));
    if (link === undefined) return false;
    const waitedMs = (world.now() - link.inputSince) * 1000;
    const hasHeaders = incoming?.complete === false;
    return (!hasHeaders && headersMs > 0 && waitedMs > headersMs) || (requestMs > 0 && waitedMs > requestMs);
  });
}

function giveUp(
  this: ClientRequest & { res?: IncomingMessage | null },
  world: World,
  original: Original,
  ...args: unknown[]
): unknown {
  if (!this.destroyed && this.res?.complete !== true) {
    world.log(`gave up on ${this.method} ${this.protocol}//${this.host}${pathOf(this.path)}`);
  }
  return original(...args);
}

function logMessagesOf<Message>(channel: string, describe: (message: Message) => string): void {
  subscribe(channel, (message) => liveWorld()?.log(describe(message as Message)));
}

type Served = { request: IncomingMessage & { originalUrl?: string }; response: ServerResponse };
type Failed = { request: { method: string; origin: string; path: string }; error: unknown };

/** Express cuts the path of a router off `url`. */
const titleOf = ({ request }: Served): string => `${request.method} ${pathOf(request.originalUrl ?? request.url!)}`;

export function hookHttp(): void {
  patch(http.Agent.prototype, "getName", poolName);
  patch(http.ServerResponse.prototype, "_storeHeader", storeHeader);
  patch(http.ClientRequest.prototype, "destroy", giveUp);
  patch(parserListPrototype(), "expired", overdueRequests);
  logMessagesOf<Served>("http.server.request.start", (served) => `got ${titleOf(served)}`);
  logMessagesOf<Served>(
    "http.server.response.finish",
    (served) => `answered ${served.response.statusCode} to ${titleOf(served)}`,
  );
  logMessagesOf<Failed>("undici:request:error", ({ request, error }) => {
    const reason = (error as Error | undefined)?.name ?? "aborted";
    return `gave up on ${request.method} ${request.origin}${pathOf(request.path)}: ${reason}`;
  });
}
