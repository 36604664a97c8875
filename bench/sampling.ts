/** One run of one case: its contenders are started, warmed up, and then take short turns. */
import { type Case, type Client, type Entrant, Missing, type Pace, type Sample } from "./case.ts";
import { hasRows } from "./cases.ts";

/** By client, then by contender. Samples with the same index were taken in the same round. */
export type Samples = Map<string, Map<string, Sample[]>>;

/** Stands for the client in a case that has none. */
export const NO_CLIENT = "self";

export interface Options {
  node: string;
  major?: number;
  rounds?: number;
  /** Contenders and clients to leave out. */
  skip?: string[];
  /** Also the contenders that no published row needs. */
  all?: boolean;
  /** Lets the run go on without what the machine lacks. */
  onMissing?: (name: string, what: string) => void;
}

/** Several spells and not one long one: the first turnover of connections makes V8 compile much of a server again. */
const LONGEST_WARM_UP_SPELL = 0.5;

function contendersOf(subject: Case, { all = false, major = 0 }: Options): string[] {
  const needed = subject.figures.flatMap(({ ours, peer, row, before = Infinity }) =>
    row === undefined || major >= before ? [] : [ours, peer],
  );
  return Object.keys(subject.contenders).filter((name) => all || !hasRows(subject) || needed.includes(name));
}

class Contest {
  readonly samples: Samples = new Map();
  readonly #subject: Case;
  readonly #options: Options;
  readonly #skipped: Set<string>;
  readonly #entrants = new Map<string, Entrant>();

  constructor(subject: Case, options: Options) {
    this.#subject = subject;
    this.#options = options;
    this.#skipped = new Set(options.skip);
  }

  async startAndSample({ warmUp, slice, rounds }: Pace): Promise<void> {
    try {
      for (const name of contendersOf(this.#subject, this.#options)) {
        const entrant = await this.#unlessMissing(name, () => this.#subject.contenders[name]!(this.#options.node));
        if (entrant === undefined) continue;
        this.#entrants.set(name, entrant);
        if (warmUp > 0) await this.#warmUp(entrant, warmUp);
      }
      for (let round = 0; round < rounds; round++) await this.#round(slice, round);
    } finally {
      for (const entrant of this.#entrants.values()) await entrant.stop();
      this.#entrants.clear();
    }
  }

  get #clients(): (Client | undefined)[] {
    return this.#subject.clients ?? [undefined];
  }

  async #warmUp(entrant: Entrant, seconds: number): Promise<void> {
    const forEachClient = seconds / this.#clients.length;
    const spells = this.#subject.clients ? Math.max(2, Math.ceil(forEachClient / LONGEST_WARM_UP_SPELL)) : 1;
    for (let spell = 0; spell < spells; spell++)
      for (const client of this.#clients) await this.#sample(entrant, forEachClient / spells, client);
  }

  /** Every other round is backwards, so that a drift of the machine favours nobody. */
  async #round(seconds: number, round: number): Promise<void> {
    const order = round % 2 === 1 ? [...this.#entrants].reverse() : [...this.#entrants];
    for (const client of this.#clients.filter((each) => round < (each?.rounds ?? Infinity))) {
      for (const [name, entrant] of order) {
        const sample = await this.#sample(entrant, seconds, client);
        if (sample === undefined) continue;
        if (!Number.isFinite(sample.value) || (this.#subject.unit === "rate" && sample.value <= 0))
          throw new Error(`${name} gave ${sample.value} in ${this.#subject.id}`);
        this.#record(client?.name ?? NO_CLIENT, name, sample);
      }
    }
  }

  #record(client: string, contender: string, sample: Sample): void {
    const byContender = this.samples.get(client) ?? new Map<string, Sample[]>();
    this.samples.set(client, byContender.set(contender, [...(byContender.get(contender) ?? []), sample]));
  }

  #sample(entrant: Entrant, seconds: number, client?: Client): Promise<Sample | undefined> {
    return this.#unlessMissing(client?.name ?? NO_CLIENT, () => entrant.sample(seconds, client));
  }

  async #unlessMissing<T>(name: string, work: () => Promise<T>): Promise<T | undefined> {
    if (this.#skipped.has(name)) return undefined;
    try {
      return await work();
    } catch (error) {
      if (!(error instanceof Missing)) throw error;
      if (this.#options.onMissing === undefined) throw new Error(`${name} needs ${error.message}`, { cause: error });
      this.#options.onMissing(name, error.message);
      this.#skipped.add(name);
      return undefined;
    }
  }
}

export async function sampleCase(subject: Case, options: Options): Promise<Samples> {
  const contest = new Contest(subject, options);
  const pace = { ...subject.pace, rounds: options.rounds ?? subject.pace.rounds };
  for (let start = 0; start < (pace.starts ?? 1); start++) await contest.startAndSample(pace);
  return contest.samples;
}
