import { instrument } from "./index.ts";

instrument();
