/** Replies in the Redis wire protocol (RESP2), as far as this server and its client need them. */
import type { StreamReader } from "asyncio-ts";

/** An error reply. */
export class ReplyError extends Error {}

/** A string is a status such as "OK"; data is always bytes. */
export type Reply = string | number | bigint | Buffer | null | ReplyError | Reply[];

export async function readReply(reader: StreamReader): Promise<Reply> {
  const line = String(await reader.readUntil("\r\n"));
  const rest = line.slice(1, -2);
  if (line[0] === "+") return rest;
  if (line[0] === "-") return new ReplyError(rest);
  if (line[0] === ":") return Number(rest);
  if (rest === "-1") return null;
  if (line[0] === "$") return (await reader.readExactly(Number(rest) + 2)).subarray(0, -2);
  const items: Reply[] = [];
  while (items.length < Number(rest)) items.push(await readReply(reader));
  return items;
}

export function encode(reply: Reply): (string | Buffer)[] {
  if (typeof reply === "string") return [`+${reply}\r\n`];
  if (typeof reply === "number" || typeof reply === "bigint") return [`:${reply}\r\n`];
  if (reply === null) return ["$-1\r\n"];
  // An error may quote the client, and a line break in it would read as a second reply.
  if (reply instanceof ReplyError) return [`-${reply.message.replace(/\p{Cc}/gu, " ")}\r\n`];
  if (Array.isArray(reply)) return [`*${reply.length}\r\n`, ...reply.flatMap(encode)];
  return [`$${reply.length}\r\n`, reply, "\r\n"];
}
