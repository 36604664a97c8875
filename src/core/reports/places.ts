/** Where waiting code stands, found when it is asked for, so that waits cost nothing more. */
import { Inquiry } from "../awaitable.ts";
import { CallSite } from "./call-site.ts";
import { amongAwaiters, markerName } from "../cancellation/main-line.ts";
import type { Scope } from "../scope.ts";
import type { Strand } from "../strand.ts";

/** A scope can hold any number of side waits. Its main line is nearly always among the newest, or the oldest. */
const WAITS_ASKED_AT_EACH_END = 8;
/** Enough to reach the scope's marker. */
const MOST_AWAITERS = 500;

function generatorSite(strand: Strand | undefined): CallSite | undefined {
  const inquiry = new Inquiry();
  try {
    strand?.steps?.next(inquiry);
  } catch {
    // It is running, so it stands nowhere.
  }
  return inquiry.site;
}

/** Some of the waits in `scope` and in the scopes inside it, newest first. */
function likelyWaits(scope: Scope): Strand[] {
  const waits = scope.waits().reverse();
  waits.splice(WAITS_ASKED_AT_EACH_END, waits.length - 2 * WAITS_ASKED_AT_EACH_END);
  return waits;
}

/** Where a scope's main line stood at one moment. It is complete once the microtasks queued by then have run. */
export class Place {
  readonly #marker: string | undefined;
  readonly #driver: CallSite | undefined;
  readonly #waits: { inside: CallSite | undefined; awaiters: CallSite }[] = [];

  constructor(scope: Scope) {
    const { driver } = scope;
    this.#marker = markerName(scope);
    this.#driver = generatorSite(driver);
    if (driver?.parked === true) return;
    for (const strand of likelyWaits(scope)) {
      const inside = generatorSite(strand);
      amongAwaiters(strand.resolve, () => this.#waits.push({ inside, awaiters: new CallSite(MOST_AWAITERS) }));
    }
  }

  /** The user's frames, innermost first. If no wait is proved to be the main line's, the newest may stand in. */
  frames(orNewest: boolean): string[] {
    const marker = this.#marker;
    const proved = this.#waits.find(({ awaiters }) => marker !== undefined && awaiters.mentions(marker));
    const wait = proved ?? (orNewest ? this.#waits[0] : undefined);
    return [wait?.inside, wait?.awaiters, this.#driver].flatMap((site) => site?.frames() ?? []);
  }
}
