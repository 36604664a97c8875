export interface Settings {
  /** Seconds after a cancellation for which calls go through as cleanup, unless the deadline has a `grace` of its own. */
  grace: number;
  /** The header, in lower case, that tells these origins the milliseconds that remain. */
  sendTimeout: { readonly header: string; readonly origins: ReadonlySet<string> } | undefined;
}

/** What `instrument()` has set. It is read on each call. */
export const settings: Settings = { grace: 5, sendTimeout: undefined };
