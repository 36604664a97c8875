import type { Entry } from "../../../sync/overload-queue.ts";
import { PoolQueue } from "../../pools/pool-queue.ts";
import { type Query, stepsOf } from "./query.ts";

/** With one connection a program may send its own BEGIN or take a lock, and then the order of statements has meaning. */
export function fixesOrder(query: Query, poolSize: number | undefined): boolean {
  return poolSize === 1 && stepsOf(query).some((step) => step !== "work");
}

/** From when an item that fixes the order is added until it is next empty, it is strictly first in, first out. */
export abstract class StatementQueue<Item> extends PoolQueue<Item> {
  protected keepsOrder = false;

  constructor() {
    super("postgres", []);
  }

  protected abstract fixesOrder(item: Item): boolean;

  protected next(): Entry<Item> | undefined {
    return this.keepsOrder ? this.waiters.oldest : this.waiters.next();
  }

  protected override add(item: Item): Entry<Item> {
    this.keepsOrder = (this.keepsOrder && this.length > 0) || this.fixesOrder(item);
    return super.add(item);
  }
}
