// Loaded before a service of the manual, which prints nothing itself, to tell the test which port it was given.
import { subscribe } from "node:diagnostics_channel";

subscribe("tracing:net.server.listen:asyncEnd", ({ server }) => {
  server.once("listening", () => console.log(`port ${server.address().port}`));
});
