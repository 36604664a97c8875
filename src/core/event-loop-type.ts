// The one import that goes up, and only a type: every loop is an EventLoop, and futures hand theirs to users.
// eslint-disable-next-line no-restricted-imports
export type { EventLoop } from "../runtime/event-loop.ts";
