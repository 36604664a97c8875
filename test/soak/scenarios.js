// Every scenario of this folder's *-scenarios.js files, by name.
import { readdirSync } from "node:fs";

const files = readdirSync(import.meta.dirname).filter((file) => file.endsWith("-scenarios.js"));
const modules = await Promise.all(files.sort().map((file) => import(`./${file}`)));
export const scenarios = Object.assign({}, ...modules.map((module) => module.scenarios));
