/**
 * Makes commands wait for a Redis that refuses them, as ioredis makes them wait for one that it cannot reach.
 *
 * From the first refusal on, new commands are held back, and only the oldest is tried again. Once that is answered the
 * others follow, oldest first. So an outage costs Redis a few commands a second however many wait, and jobs keep their
 * order. A command that was already on its way can still overtake a refused one: `answered` is for code that minds.
 */
import type { RedisQueueBackend } from "bullmq";
import { clearTimeout, setTimeout } from "../base/real-timers.ts";
import { isClosure, isRefusal } from "./refusals.ts";

/** Milliseconds between two tries. Redis does not say when it takes writes again. */
const PAUSE = 200;

/** The methods that send one command each, and call none of the others. Every script goes through the first. */
const SENDING_METHODS = [
  "execCommand",
  "publishEvent",
  "readEvents",
  "setName",
  "getJobData",
  "getJobLogs",
] as const satisfies (keyof RedisQueueBackend)[];

export interface ResenderEvents {
  refused(error: unknown): void;
  /** Every command that was refused has its answer. */
  accepted(): void;
}

interface Command {
  readonly transmit: () => Promise<unknown>;
  readonly resolve: (reply: unknown) => void;
  readonly reject: (error: unknown) => void;
  held: boolean;
}

export class Resender {
  readonly #backend: RedisQueueBackend;
  readonly #events: ResenderEvents;
  /** Oldest first, each with the promise that its sender has. */
  readonly #unanswered = new Map<Command, Promise<unknown>>();
  readonly #refused = new Set<Command>();
  /** While commands are held back, either the timer is set or the oldest is on trial. */
  #timer: NodeJS.Timeout | undefined;
  #onTrial: Command | undefined;
  #closed = false;

  /** From now on, the commands of `backend` go through it. */
  constructor(backend: RedisQueueBackend, events: ResenderEvents) {
    this.#backend = backend;
    this.#events = events;
    for (const name of SENDING_METHODS) {
      const method = Reflect.get(backend, name) as ((...args: unknown[]) => Promise<unknown>) | undefined;
      // The commands of a method that BullMQ no longer has fail when they are refused.
      if (method === undefined) continue;
      Reflect.set(backend, name, (...args: unknown[]) => this.send(() => method.apply(backend, args)));
    }
  }

  /** `transmit` may be called many times, and must not itself wait for a command that goes through here. */
  send<Reply>(transmit: () => Promise<Reply>): Promise<Reply> {
    let command!: Command;
    const reply = new Promise<unknown>((resolve, reject) => (command = { transmit, resolve, reject, held: true }));
    this.#unanswered.set(command, reply);
    if (!this.#holding) this.#try(command);
    return reply as Promise<Reply>;
  }

  /** Resolves when each command that has been given so far has succeeded, or failed for good. */
  async answered(): Promise<void> {
    await Promise.allSettled(this.#unanswered.values());
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#timer);
    this.#timer = this.#onTrial = undefined;
    // In ioredis's words, which BullMQ takes for the end of a connection.
    const closure = new Error("Connection is closed.");
    for (const command of this.#unanswered.keys()) {
      if (!command.held) continue;
      this.#unanswered.delete(command);
      command.reject(closure);
    }
  }

  get #holding(): boolean {
    return this.#timer !== undefined || this.#onTrial !== undefined;
  }

  #try(command: Command): void {
    command.held = false;
    const succeeded = (reply: unknown): void => (command.resolve(reply), this.#ended(command));
    const failed = (error: unknown): void => void this.#failed(command, error);
    try {
      command.transmit().then(succeeded, failed);
    } catch (error) {
      failed(error);
    }
  }

  async #failed(command: Command, error: unknown): Promise<void> {
    // The client is missing if it could not be set up, and BullMQ does not try that again.
    const client = await this.#backend.client.catch(() => undefined);
    const mayRecover = !this.#closed && client !== undefined && client.status !== "end";
    if (!mayRecover || !(isRefusal(error) || isClosure(error))) return (command.reject(error), this.#ended(command));
    command.held = true;
    this.#refused.add(command);
    if (this.#onTrial === command) this.#onTrial = undefined;
    if (!this.#holding) this.#timer = setTimeout(() => this.#tryOldest(), PAUSE);
    this.#events.refused(error);
  }

  #tryOldest(): void {
    this.#timer = undefined;
    for (const command of this.#unanswered.keys()) if (command.held) return this.#try((this.#onTrial = command));
  }

  #ended(command: Command): void {
    this.#unanswered.delete(command);
    if (this.#refused.delete(command) && this.#refused.size === 0) this.#events.accepted();
    if (this.#onTrial !== command) return;
    this.#onTrial = undefined;
    for (const each of this.#unanswered.keys()) if (each.held) this.#try(each);
  }
}
