/** Sends requests at a fixed rate, whether or not the earlier ones have been answered. */
import { Agent, get } from "node:http";
import { setTimeout as delay } from "node:timers/promises";

export const DEADLINE = 1;
const GIVES_UP_AFTER = 2;

export interface Attempt {
  readonly path: string;
  /** When it was due to be sent, in seconds from the start of its phase. A generator that lags counts against the server. */
  readonly at: number;
  /** Whether it got 200 within the deadline. */
  readonly inTime: boolean;
  readonly seconds: number;
}

const now = (): number => performance.now() / 1000;

export class Load {
  readonly #agent = new Agent({ keepAlive: true, maxFreeSockets: Infinity });
  readonly #port: number;

  constructor(port: number) {
    this.#port = port;
  }

  /** Ends when the last has been sent, so that the next phase can follow with no pause. */
  async offer(rate: number, seconds: number, pathOf = (_index: number) => "/orders"): Promise<Promise<Attempt>[]> {
    const start = now();
    const attempts: Promise<Attempt>[] = [];
    for (let index = 0; index < rate * seconds; index++) {
      const early = start + index / rate - now();
      if (early > 0) await delay(early * 1000);
      attempts.push(this.#send(pathOf(index), start, index / rate));
    }
    return attempts;
  }

  /** Answers a second, for callers that each wait for one before they ask again. */
  async capacity(callers: number, seconds: number): Promise<number> {
    const start = now();
    let answers = 0;
    const call = async (): Promise<void> => {
      while (now() < start + seconds) if ((await this.#send("/orders", now(), 0)).inTime) answers++;
    };
    await Promise.all(Array.from({ length: callers }, call));
    return answers / (now() - start);
  }

  close(): void {
    this.#agent.destroy();
  }

  #send(path: string, start: number, at: number): Promise<Attempt> {
    return new Promise((resolve) => {
      const end = (status?: number): void => {
        clearTimeout(timer);
        const seconds = now() - start - at;
        resolve({ path, at, seconds, inTime: status === 200 && seconds <= DEADLINE });
      };
      const request = get({ host: "127.0.0.1", port: this.#port, path, agent: this.#agent }, (response) =>
        response.resume().on("end", () => end(response.statusCode)),
      );
      const timer = setTimeout(() => request.destroy(), GIVES_UP_AFTER * 1000);
      request.on("error", () => end());
    });
  }
}
