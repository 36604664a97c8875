/** `addReader`, `addWriter` and their removal. */
import { RuntimeError } from "../../base/errors.ts";
import { type Callback, Handle } from "../../core/handle.ts";
import type { LoopCore } from "../../core/loop/loop-core.ts";
import { Descriptors, type Direction } from "./descriptors.ts";
import { Socket } from "./socket.ts";

function descriptorOf(descriptors: Descriptors, source: number | Socket): number {
  if (source instanceof Socket) return source.fileno();
  descriptors.refuseIfOwned(source);
  return source;
}

export function addCallback(
  loop: LoopCore,
  source: number | Socket,
  direction: Direction,
  callback: Callback,
  args: unknown[],
): void {
  const descriptors = Descriptors.of(loop);
  const fd = descriptorOf(descriptors, source);
  if (typeof descriptors.reaction(fd, direction) === "function") {
    throw new RuntimeError(`a sock* call is already waiting on descriptor ${fd}`);
  }
  descriptors.add(fd, direction, new Handle(loop, callback, args));
  if (source instanceof Socket) source.watchedBy(descriptors);
}

export function removeCallback(loop: LoopCore, source: number | Socket, direction: Direction): boolean {
  const descriptors = Descriptors.of(loop);
  return !loop.closed && descriptors.remove(descriptorOf(descriptors, source), direction);
}
