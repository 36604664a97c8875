/** The Redis wire protocol (RESP2), as far as this server and its client need it. */
import { IncompleteReadError, LimitOverrunError, type StreamReader } from "asyncio-ts";
import type { Account } from "./request-memory.ts";

const MOST_ARGUMENTS = 1024;
const LARGEST_REQUEST = 16 * 1024 * 1024;
/** A long string is counted in pieces, so that no more than a reader's usual buffer goes uncounted. */
const PIECE = 64 * 1024;

/** The request cannot be parsed, so nothing after it can be either. */
export class ProtocolError extends Error {}

/** An error reply. */
export class ReplyError extends Error {}

/** A string is a status such as "OK"; data is always bytes. */
export type Reply = string | number | bigint | Buffer | null | ReplyError | Reply[];

function parseLength(line: Buffer, marker: string, most: number): number {
  const text = line.toString("latin1");
  if (text[0] !== marker || !/^.\d{1,10}\r\n$/.test(text)) throw new ProtocolError(`expected ${marker} and a length`);
  const length = Number(text.slice(1));
  if (length > most) throw new ProtocolError("the request is too large");
  return length;
}

async function readBulk(reader: StreamReader, length: number, account?: Account): Promise<Buffer> {
  const pieces: Buffer[] = [];
  for (let left = length + 2; left > 0; left -= PIECE) {
    const piece = await reader.readExactly(Math.min(left, PIECE));
    account?.charge(piece.length);
    pieces.push(piece);
  }
  const bulk = pieces.length === 1 ? pieces[0]! : Buffer.concat(pieces);
  if (bulk[length] !== 13 || bulk[length + 1] !== 10) throw new ProtocolError("a string is longer than its length");
  return bulk.subarray(0, length);
}

/** A command that someone typed, or piped in from a file that may begin with a byte-order mark. */
function splitTypedLine(line: Buffer): Buffer[] {
  const words =
    line
      .toString("latin1")
      .replace(/^\xef\xbb\xbf/, "")
      .match(/[^ \t\r\n]+/g) ?? [];
  return words.map((word) => Buffer.from(word, "latin1"));
}

/** Gives the words of the next command, or `undefined` once the client has gone. */
export async function readCommand(reader: StreamReader, account: Account): Promise<Buffer[] | undefined> {
  let first: Buffer | undefined;
  try {
    first = await reader.readUntil("\n");
    account.charge(first.length);
    if (first[0] !== 42) return splitTypedLine(first);
    const words: Buffer[] = [];
    for (let count = parseLength(first, "*", MOST_ARGUMENTS), room = LARGEST_REQUEST; count > 0; count--) {
      const length = parseLength(await reader.readUntil("\n"), "$", room);
      words.push(await readBulk(reader, length, account));
      room -= length;
    }
    return words;
  } catch (error) {
    if (error instanceof IncompleteReadError) {
      if (first === undefined && error.partial.length === 0) return undefined;
      throw new ProtocolError("the request was cut off: end each line with a line break");
    }
    throw error instanceof LimitOverrunError ? new ProtocolError("a line is too long") : error;
  }
}

export async function readReply(reader: StreamReader): Promise<Reply> {
  const line = String(await reader.readUntil("\r\n"));
  const rest = line.slice(1, -2);
  if (line[0] === "+") return rest;
  if (line[0] === "-") return new ReplyError(rest);
  if (line[0] === ":") return Number(rest);
  if (rest === "-1") return null;
  if (line[0] === "$") return readBulk(reader, Number(rest));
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
