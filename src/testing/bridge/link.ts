/** One simulated connection to a bridge. It decides when, in virtual time, each request reaches the real server. */
import type { TimerHandle } from "../../core/handle.ts";
import type { LoopCore } from "../../core/loop/loop-core.ts";
import type { ChannelOwner, LastInput } from "../../drivers/driver.ts";
import type { Machine } from "../network/fabric.ts";
import type { SimulatedChannel } from "../network/simulated-channel.ts";
import { MOST_BYTES, tooMuch } from "./inbox.ts";
import type { Journal } from "./journal.ts";
import type { Client, Server, Session } from "./parts.ts";

/** What a link needs of its run. */
export interface Dispatcher {
  readonly loop: LoopCore;
  readonly journal: Journal;
  /** Virtual seconds for which the next request is kept from the server. */
  delay(): number;
  choose<T>(choices: readonly T[]): T;
  /** Has `job` run outside the simulation, before the clock next moves. */
  enqueue(job: () => Promise<void>): void;
  /** Has `effect` run inside the simulation, once the jobs are done. */
  defer(effect: () => void): void;
  fail(error: unknown): void;
  forget(link: Link): void;
}

export class Link implements Client, ChannelOwner {
  readonly name: string;
  readonly #channel: SimulatedChannel;
  readonly #machine: Machine;
  readonly #server: Server;
  readonly #session: Session;
  readonly #dispatcher: Dispatcher;
  /** A request is waiting out its delay, or its job has not ended. */
  #busy = false;
  #timer: TimerHandle | undefined;
  /** How many requests have followed each other with no pause. */
  #pipelined = 0;
  #inputEnded = false;
  #over = false;
  #closeWhenSent = false;

  /** `machine` is the host with the bridge. */
  constructor(name: string, channel: SimulatedChannel, machine: Machine, server: Server, dispatcher: Dispatcher) {
    this.name = name;
    this.#channel = channel;
    this.#machine = machine;
    this.#server = server;
    this.#dispatcher = dispatcher;
    this.#session = server.accept(this);
    channel.ignoreLengths();
    channel.open(this);
    channel.setReading(true);
  }

  received(chunk: Buffer): void {
    if (this.#over) return;
    try {
      this.#session.received(chunk);
    } catch (error) {
      return this.#dispatcher.fail(error);
    }
    this.review();
  }

  inputEnded(): void {
    if (this.#inputEnded || this.#over) return;
    this.#inputEnded = true;
    this.#timer?.cancel();
    // What had arrived is still run, as a real server would have: it may be a COMMIT.
    this.#work(async () => {
      while (this.#session.ready && this.#machine.up && !this.#over) {
        await this.#session.step();
        await this.#server.settle();
      }
      if (this.#over) return;
      await this.#session.close();
      this.hangUp();
    });
  }

  closed(_error: Error | undefined, last?: LastInput): void {
    for (const chunk of last?.chunks ?? []) this.received(chunk);
    this.inputEnded();
  }

  sent(): void {
    if (this.#closeWhenSent && this.#channel.unsent === 0) this.#channel.destroy();
  }

  /** Sends the next request on its way, if there is one. */
  review(): void {
    if (this.#busy || this.#inputEnded || this.#over) return;
    if (!this.#session.ready) return void (this.#pipelined = 0);
    this.#busy = true;
    // The delays shrink, so that a long pipeline takes little more time than a short one.
    const delay = this.#dispatcher.delay() / ++this.#pipelined;
    this.#timer = this.#dispatcher.loop.facade.callLater(delay, () =>
      this.#work(async () => {
        if (this.#machine.up && this.#session.ready) await this.#session.step();
        this.#busy = false;
      }),
    );
  }

  sever(): void {
    this.#over = true;
    this.#timer?.cancel();
    this.#channel.sever();
  }

  send(bytes: Buffer): void {
    this.#dispatcher.defer(() => {
      this.#channel.write(bytes);
      if (this.#channel.unsent > MOST_BYTES) this.#dispatcher.fail(tooMuch("unread replies"));
    });
  }

  hangUp(): void {
    if (this.#over) return;
    this.#over = true;
    this.#dispatcher.defer(() => {
      this.#timer?.cancel();
      this.#dispatcher.forget(this);
      this.#closeWhenSent = true;
      this.sent();
    });
  }

  log(event: string): void {
    this.#dispatcher.journal.log(`${this.name} ${event}`);
  }

  record(request: string, reply: string, compared: readonly (Buffer | string)[]): void {
    this.#dispatcher.journal.record(this.name, request, reply, compared);
  }

  choose<T>(choices: readonly T[]): T {
    return this.#dispatcher.choose(choices);
  }

  after(seconds: number, job: () => Promise<void>): () => void {
    const dispatcher = this.#dispatcher;
    let wanted = true;
    let timer: TimerHandle | undefined;
    const fire = (): void => this.#work(async () => (wanted ? job() : undefined));
    dispatcher.defer(() => (timer = dispatcher.loop.facade.callLater(seconds, fire)));
    return () => {
      wanted = false;
      dispatcher.defer(() => timer?.cancel());
    };
  }

  #work(job: () => Promise<void>): void {
    this.#dispatcher.enqueue(async () => {
      if (this.#over) return;
      await job();
      await this.#server.settle();
    });
  }
}
