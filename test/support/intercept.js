import { simTest } from "./harness.js";

/** A test in a simulation that intercepts, with the usual checks for leaks. */
export function interceptTest(name, body, options) {
  simTest(name, body, { intercept: true, ...options });
}

export const delay = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
