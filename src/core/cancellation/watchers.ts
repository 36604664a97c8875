import type { Scope } from "../scope.ts";
import type { Cancellation } from "./cancellation.ts";

/** Told of each cancellation of a scope without being a wait in it: it takes no cancellation, and keeps nothing open. */
export interface ScopeWatcher {
  /** Set by the list that it is on. */
  list: Watchers | undefined;
  /** Called inside `cancel()`, so it must run none of the program's code at once. */
  scopeCancelled(cancellation: Cancellation): void;
}

/** So many of a scope's open-ended watchers, the newest, are kept even if nothing else refers to them. */
const KEPT_ALIVE = 256;

interface Entry {
  readonly watcher: WeakRef<ScopeWatcher>;
  among: Set<Entry> | undefined;
}

const collected = new FinalizationRegistry<Entry>((entry) => entry.among?.delete(entry));

/** The watchers of one scope. When that closes they pass to the scope around it, as its waits do. */
export class Watchers {
  readonly scope: Scope;
  /** Most scopes make one call at a time, and need no Set. */
  #only: ScopeWatcher | undefined = undefined;
  #others: Set<ScopeWatcher> | undefined = undefined;
  #recent: ScopeWatcher[] | undefined = undefined;
  #added = 0;
  #older: Set<Entry> | undefined = undefined;

  constructor(scope: Scope) {
    this.scope = scope;
  }

  /** Whether a call of another package is in flight. */
  get busy(): boolean {
    return this.#only !== undefined || (this.#others !== undefined && this.#others.size > 0);
  }

  /** For a watcher that will be deleted. */
  add(watcher: ScopeWatcher): void {
    watcher.list = this;
    if (this.busy) (this.#others ??= new Set()).add(watcher);
    else this.#only = watcher;
  }

  delete(watcher: ScopeWatcher): void {
    watcher.list = undefined;
    if (this.#only === watcher) this.#only = undefined;
    else this.#others?.delete(watcher);
  }

  /** For a watcher whose end nobody can see, such as a signal that a stream may have kept. It can be collected. */
  addOpenEnded(watcher: ScopeWatcher): void {
    watcher.list = this;
    const recent = (this.#recent ??= []);
    const slot = this.#added++ % KEPT_ALIVE;
    const oldest = recent[slot];
    recent[slot] = watcher;
    if (oldest?.list !== this) return;
    const entry: Entry = { watcher: new WeakRef(oldest), among: (this.#older ??= new Set()) };
    entry.among!.add(entry);
    collected.register(oldest, entry);
  }

  notify(cancellation: Cancellation): void {
    for (const watcher of [...this.#exact(), ...this.#openEnded()]) watcher.scopeCancelled(cancellation);
  }

  /** Its scope has closed. With no `successor`, nothing can cancel the watchers any more. */
  passTo(successor: Scope | undefined): void {
    if (!this.busy && this.#recent === undefined) return;
    for (const watcher of this.#exact()) {
      watcher.list = undefined;
      successor?.watchers().add(watcher);
    }
    for (const watcher of this.#openEnded()) {
      watcher.list = undefined;
      successor?.watchers().addOpenEnded(watcher);
    }
    for (const entry of this.#older ?? []) entry.among = undefined;
  }

  #exact(): ScopeWatcher[] {
    return [...(this.#only === undefined ? [] : [this.#only]), ...(this.#others ?? [])];
  }

  #openEnded(): ScopeWatcher[] {
    if (this.#recent === undefined) return [];
    const older = Array.from(this.#older ?? [], (entry) => entry.watcher.deref());
    return [...older, ...this.#recent].filter((watcher): watcher is ScopeWatcher => watcher?.list === this);
  }
}
