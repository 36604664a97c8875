/**
 * Aborts a controller when a caller's signal aborts.
 *
 * `AbortSignal.any` would, but some versions of Node keep an entry on the source for each signal that was ever made
 * from it. Here a source has one listener, and forgets each link once nothing can use that link's signal any more.
 */
import { addAbortListener } from "node:events";

interface Entry {
  readonly source: AbortSignal;
  readonly link: WeakRef<SignalLink>;
  /** Set while a wait may have nothing else to keep it alive. */
  held: SignalLink | undefined;
}

interface Followers {
  readonly entries: Set<Entry>;
  readonly listener: () => void;
}

const followersOf = new WeakMap<AbortSignal, Followers>();
/** Keeps a link alive for as long as its signal. */
const linkOf = new WeakMap<AbortSignal, SignalLink>();

const collected = new FinalizationRegistry<Entry>((entry) => {
  const followers = followersOf.get(entry.source);
  if (followers?.entries.delete(entry) !== true || followers.entries.size > 0) return;
  followersOf.delete(entry.source);
  entry.source.removeEventListener("abort", followers.listener);
});

function listenTo(source: AbortSignal): Followers {
  const entries = new Set<Entry>();
  const listener = (): void => {
    followersOf.delete(source);
    for (const { link } of entries) link.deref()?.controller.abort(source.reason);
  };
  const followers = { entries, listener };
  followersOf.set(source, followers);
  // An earlier listener cannot keep the event from this one.
  addAbortListener(source, listener);
  return followers;
}

/** It must not refer to whatever uses the controller's signal: `fetch` holds that signal until its request is collected. */
export class SignalLink {
  readonly controller: AbortController;
  /** Lives as long as the link. */
  readonly owner: unknown;
  readonly #entry: Entry;

  constructor(source: AbortSignal, controller: AbortController, owner: unknown) {
    this.controller = controller;
    this.owner = owner;
    this.#entry = { source, link: new WeakRef(this), held: undefined };
    if (source.aborted) {
      controller.abort(source.reason);
      return;
    }
    (followersOf.get(source) ?? listenTo(source)).entries.add(this.#entry);
    linkOf.set(controller.signal, this);
    collected.register(this, this.#entry);
  }

  /** While it is held, the source alone keeps it alive. */
  setHeld(held: boolean): void {
    this.#entry.held = held ? this : undefined;
  }
}
