/** Where waiting code stands, found when it is asked for, so that waits cost nothing more. */
import { Inquiry } from "./awaitable.ts";
import { CallSite } from "./call-site.ts";
import { amongAwaiters, markerName } from "./cancellation/main-line.ts";
import { Scope } from "./scope.ts";
import { Strand } from "./strand.ts";

/** A scope can hold any number of side waits. Its main line is nearly always among the newest. */
const MOST_WAITS_ASKED = 8;

function generatorSite(strand: Strand | undefined): CallSite | undefined {
  const inquiry = new Inquiry();
  try {
    strand?.steps?.next(inquiry);
  } catch {
    // It is running, so it stands nowhere.
  }
  return inquiry.site;
}

/** The waits in `scope` and in the scopes inside it, newest first. */
function newestWaits(scope: Scope, found: Strand[]): Strand[] {
  for (const member of scope.members().reverse()) {
    if (found.length === MOST_WAITS_ASKED) break;
    if (member instanceof Strand) found.push(member);
    else if (member instanceof Scope) newestWaits(member, found);
  }
  return found;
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
    for (const strand of newestWaits(scope, [])) {
      const inside = generatorSite(strand);
      amongAwaiters(strand.resolve, () => this.#waits.push({ inside, awaiters: new CallSite() }));
    }
  }

  /** The user's frames, innermost first. With no wait that is proved to be the main line's, those of the newest. */
  frames(): string[] {
    const marker = this.#marker;
    const wait =
      this.#waits.find(({ awaiters }) => marker !== undefined && awaiters.mentions(marker)) ?? this.#waits[0];
    return [wait?.inside, wait?.awaiters, this.#driver].flatMap((site) => site?.frames() ?? []);
  }
}
