import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import type { Case, Contender } from "../case.ts";
import { ownClient } from "../clients/own.ts";
import { redisBenchmark, respRequest } from "../clients/redis-benchmark.ts";
import { REDIS_IS_READY, redisServer, script } from "../commands.ts";
import { listeningOn, server } from "../contenders.ts";
import { Program, SERVER_CORE } from "../processes.ts";

/** The connections, the key and the size of the value are redis-benchmark's defaults. */
const LOAD = { connections: 50 };
const SET = ["SET", "key:__rand_int__", "xxx"];
const GET = ["GET", "key:__rand_int__"];

async function freePort(): Promise<number> {
  const holder = createServer().listen(0, "127.0.0.1");
  await once(holder, "listening");
  const { port } = holder.address() as AddressInfo;
  await once(holder.close(), "close");
  return port;
}

const redis: Contender = async () => {
  const port = await freePort();
  const program = new Program(redisServer("--bind", "127.0.0.1", "--port", String(port)), SERVER_CORE);
  await program.line(REDIS_IS_READY);
  return listeningOn(port, program);
};

function kv(id: string, label: string, pipeline: number): Case {
  const exchange = (command: string[], reply: string): [string, string] => [
    respRequest(command).repeat(pipeline),
    reply.repeat(pipeline),
  ];
  const exchanges = [exchange(SET, "+OK\r\n"), exchange(GET, "$3\r\nxxx\r\n")];
  return {
    id,
    title: `${label}: SET and GET, 50 connections`,
    unit: "rate",
    pace: { warmUp: 1.5, slice: 0.25, rounds: 5 },
    clients: [ownClient(LOAD, { exchanges, pipeline }), redisBenchmark(LOAD, [SET, GET], pipeline)],
    contenders: { "node:net": server(script("kv/node")), ours: server(script("kv/asyncio-ts")), Redis: redis },
    figures: [
      { ours: "ours", peer: "node:net", target: 1.5, row: ["sockets", label, "the same on `node:net`"] },
      { ours: "ours", peer: "Redis", row: ["sockets", label, "Redis"] },
    ],
  };
}

export const kvCases: Case[] = [
  kv("kv", "Key-value server", 1),
  kv("kv-pipelined", "Key-value server, pipelines of 16", 16),
];
