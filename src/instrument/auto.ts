import { instrumentAutomatically } from "./loading/automatic.ts";

instrumentAutomatically();
