/**
 * What a job and its outcome are in Redis. test/fixtures/bullmq/ has each version.
 *
 * The BullMQ job has the export's name, and its own `attempts` option. For `resize(new Date(0), 2)` its data is
 * `{ "asyncio": 1, "value": [0], "objects": [["Array", [1], 2], ["Date", 0]] }`. `asyncio` is the version of the
 * format, and encode.ts describes the other two fields.
 *
 * Its return value has the same fields, and a `kind`: "returned", "threw", or "cancelled" with the message as its
 * value. One of over 8 KiB is a row of the job's log instead, and the return value is
 * `{ "asyncio": 1, "kind": "logged", "row": 0 }`. So a job that throws is completed for BullMQ. It is failed only if it
 * could not be run to its end.
 *
 * A request to cancel a running job is a BullMQ event named `cancel`, with its `jobId`, on the queue
 * `NAME.cancellations`.
 */
import { show } from "../../base/errors.ts";
import type { Outcome } from "../../threads/messages/messages.ts";
import { packThrown, type Thrown } from "../../threads/messages/thrown.ts";
import { unpack } from "../../threads/messages/wire.ts";
import { decode } from "./decode.ts";
import { encode, type Encoded, MAX_BYTES, requireEncodable, TooLarge } from "./encode.ts";

const VERSION = 1;

interface Versioned {
  asyncio: number;
}

export type Ending = "returned" | "threw" | "cancelled";
export type Reply = Versioned & Encoded & { kind: Ending };

/** Stands in for a large reply, which is a row of the job's log. */
export type Pointer = Versioned & { kind: "logged"; row: number };

export interface Written<Payload> {
  payload: Payload;
  json: string;
}

function write<Payload>(what: string, make: () => Payload): Written<Payload> {
  try {
    const payload = make();
    const json = JSON.stringify(payload);
    if (Buffer.byteLength(json) <= MAX_BYTES) return { payload, json };
  } catch (cause) {
    if (!(cause instanceof TooLarge)) {
      const reason = (cause as Error | undefined)?.message;
      throw new TypeError(`${what} could not be cloned (${reason}): send plain data or buffers`, { cause });
    }
  }
  throw new RangeError(`${what} is over the limit of ${MAX_BYTES / 2 ** 20} MiB: store it elsewhere, and send its key`);
}

export function writeCall(name: string, args: unknown[]): string {
  return write(`an argument of ${name}`, () => ({ asyncio: VERSION, ...encode(args) })).json;
}

export function packForQueue(thrown: unknown): Thrown {
  return packThrown(thrown, requireEncodable);
}

/** An outcome that cannot be sent becomes the error that says so. */
export function writeReply(name: string, outcome: Outcome): Written<Reply> {
  const contents = (): Encoded => {
    if (outcome.kind === "returned") return encode(unpack(outcome.result)[0]);
    return outcome.kind === "threw" ? encode(outcome.error.value, outcome.error.errors) : encode(outcome.message);
  };
  try {
    const what = `the ${outcome.kind === "returned" ? "result" : "error"} of ${name}`;
    return write(what, () => ({ asyncio: VERSION, kind: outcome.kind, ...contents() }));
  } catch (error) {
    // Without its cause, which a getter may have thrown and which could fail in the same way.
    const Type = error instanceof RangeError ? RangeError : TypeError;
    const failure = new Type((error as Error).message.slice(0, 1000));
    return writeReply(name, { kind: "threw", id: outcome.id, error: packForQueue(failure) });
  }
}

export function pointTo(row: number): Pointer {
  return { asyncio: VERSION, kind: "logged", row };
}

export function isPointer(reply: unknown): reply is Pointer {
  return (reply as Pointer | null)?.asyncio === VERSION && (reply as Pointer).kind === "logged";
}

function read(payload: unknown, what: string, reader: "worker" | "caller"): unknown {
  const version = (payload as Partial<Versioned> | null | undefined)?.asyncio;
  if (version === undefined) {
    throw new TypeError(`${what} did not come from asyncio-ts: give its callers and workers a queue of their own`);
  }
  if (version !== VERSION) {
    const problem = `${what} is in version ${show(version)} of the format, and this ${reader} reads version ${VERSION}`;
    throw new TypeError(`${problem}: upgrade asyncio-ts on the ${reader}`);
  }
  try {
    return decode(payload as Encoded);
  } catch (cause) {
    throw new TypeError(`${what} could not be read by the ${reader}: ${(cause as Error).message}`, { cause });
  }
}

export function readCall(call: unknown): never[] {
  const args = read(call, "the job", "worker");
  if (!Array.isArray(args)) throw new TypeError("the job has no list of arguments");
  return args as never[];
}

export function readReply(reply: unknown): { kind: Ending; value: unknown } {
  const value = read(reply, "the result", "caller");
  const { kind } = reply as Reply;
  if (kind === "returned" || kind === "threw" || kind === "cancelled") return { kind, value };
  throw new TypeError(`the result is of an unknown kind, ${show(kind)}`);
}
