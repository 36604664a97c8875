/**
 * A response's body that is a web stream. Its stop counts as delivery only when the error reaches a reader.
 *
 * A stream's state is Node's own. Looking at it once a call is stopped spares every other call a wrapper around each
 * way of reading. Where it looks different, the body fails with undici's "terminated", whose cause is the call's error,
 * and any reader is taken to be waiting.
 */
import { symbolOn } from "../../base/symbols.ts";
import type { Call } from "../base/call.ts";
import { keepFromCrashing } from "./unhandled-errors.ts";

interface StreamState {
  storedError: unknown;
  reader?: object;
  controller?: { error?(error: unknown): void };
}

interface ReaderState {
  readRequests?: { length: number };
  readIntoRequests?: { length: number };
}

function stateOf<State>(owner: object | undefined): State | undefined {
  const key = owner && symbolOn(owner, "kState");
  return key && (Reflect.get(owner, key) as State);
}

function isWaiting(reader: object | undefined): boolean {
  const state = stateOf<ReaderState>(reader);
  return reader !== undefined && (state?.readRequests ?? state?.readIntoRequests)?.length !== 0;
}

/** Call it before the stream fails with the error of `call`, which has been stopped. */
export function deliverToReaders(stream: ReadableStream, call: Call): void {
  const error = keepFromCrashing(call.error(), () => stream.locked && call.fail());
  const state = stateOf<StreamState>(stream);
  if (state === undefined || !Object.hasOwn(state, "storedError")) return void (stream.locked && call.fail());
  let stored = state.storedError;
  Object.defineProperty(state, "storedError", {
    set(value: unknown) {
      stored = value;
      if (stored === error && isWaiting(state.reader)) call.fail();
    },
    // Every later way of reading takes it from here.
    get: () => (stored === error && state.reader !== undefined ? call.fail() : stored),
  });
}

/** Makes `error` itself what its readers get. */
export function failStream(stream: ReadableStream, error: Error): void {
  stateOf<StreamState>(stream)?.controller?.error?.(error);
}
