/** Where in the source a scope is waiting. It is found only when it is asked for, so that waits cost nothing more. */
import { CallSiteQuery } from "../awaitable.ts";
import { CallSite } from "./call-site.ts";
import { amongAwaiters, markerName } from "../cancellation/main-line.ts";
import type { Scope } from "../scope.ts";
import type { Strand } from "../strand.ts";

/** A scope can hold any number of waits. The main line's is nearly always among the newest, or the oldest. */
const WAITS_ASKED_AT_EACH_END = 8;
/** Enough to reach the scope's marker. */
const MOST_AWAITERS = 500;

function generatorSite(strand: Strand | undefined): CallSite | undefined {
  const query = new CallSiteQuery();
  try {
    strand?.steps?.next(query);
  } catch {
    // It is running, and so is at no wait.
  }
  return query.site;
}

/** Some of the waits in `scope` and in the scopes inside it, newest first. */
function likelyWaits(scope: Scope): Strand[] {
  const waits = scope.waits().reverse();
  waits.splice(WAITS_ASKED_AT_EACH_END, waits.length - 2 * WAITS_ASKED_AT_EACH_END);
  return waits;
}

/** Where a scope's main line is waiting now. It is complete once the microtasks that are queued by now have run. */
export class WaitLocation {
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

  /** The user's frames, innermost first. If no wait is proved to be the main line's, `orNewest` takes the newest. */
  frames(orNewest: boolean): string[] {
    const marker = this.#marker;
    const proved = this.#waits.find(({ awaiters }) => marker !== undefined && awaiters.mentions(marker));
    const wait = proved ?? (orNewest ? this.#waits[0] : undefined);
    return [wait?.inside, wait?.awaiters, this.#driver].flatMap((site) => site?.frames() ?? []);
  }
}
