/**
 * What a protocol must give to a bridge, and what it is given.
 *
 * Everything that is async here runs outside the simulation, one call at a time, while the virtual clock stands still.
 */

/** The simulated end of one connection. What a server does to it takes effect when the simulation goes on. */
export interface Client {
  /** Its host and its number there, such as "shop#2". */
  readonly name: string;
  send(bytes: Buffer): void;
  /** Closes it once it has everything that was sent. */
  hangUp(): void;
  /** Adds a line to the report, after the client's name. */
  log(deed: string): void;
  /** Keeps a reply, to compare with that of another run. The two texts are for the report. */
  record(request: string, reply: string, compared: readonly (Buffer | string)[]): void;
  /** One of `choices`, by the seed. Without a seed it is the first. */
  choose<T>(choices: readonly T[]): T;
  /** Has `job` run after so many virtual seconds. Gives the function that calls it off. */
  after(seconds: number, job: () => Promise<void>): () => void;
}

/** One client's session on the real server. */
export interface Session {
  /** Whether a whole request has arrived, and the one before it has been answered. */
  readonly ready: boolean;
  /** Called inside the simulation. Throws if the bytes are not of the protocol. */
  received(chunk: Buffer): void;
  /** Sends one request, and waits until it is answered or waits for another session. */
  step(): Promise<void>;
  /** Waits until the server has let go of all that the session held. */
  close(): Promise<void>;
}

/** One real server, for one run. */
export interface Server {
  accept(client: Client): Session;
  /** Waits until all that the last job set off in other sessions has happened. */
  settle(): Promise<void>;
  /** Closes every session, and lets no statement that waits go through. */
  end(): Promise<void>;
}
