/** Two copies of the package in one thread know nothing of each other's scopes. They find each other, to warn of that. */
import { channel } from "node:diagnostics_channel";
import { inheritedScope } from "../current.ts";
import { warnOnce } from "../../base/warnings.ts";

interface Copy {
  inScope(): boolean;
  addOther(other: Copy): void;
}

export const otherCopies: Copy[] = [];

const thisCopy: Copy = {
  inScope: () => inheritedScope()?.nearestOpen() !== undefined,
  addOther: (other) => void otherCopies.push(other),
};

// A diagnostics channel is shared between the copies, and needs no global.
const arrivals = channel("asyncio-ts:copies");
arrivals.publish(thisCopy);
arrivals.subscribe((newcomer) => {
  thisCopy.addOther(newcomer as Copy);
  (newcomer as Copy).addOther(thisCopy);
});

/** A wait of this copy is beginning. */
export function warnOfOtherCopies(): void {
  if (!otherCopies.some((copy) => copy.inScope())) return;
  warnOnce(
    "ASYNCIO_TWO_COPIES",
    "a wait of one copy of asyncio-ts began inside a task or timeout of another, which cannot cancel it: " +
      "install one copy (see npm ls asyncio-ts, and npm dedupe)",
  );
}
