// usage: node test/conformance/replay.js [TRACES.jsonl[.gz] [SEED]]
import { BASIC, EXTENDED, readCases, replay } from "./player.js";

const [file, only] = process.argv.slice(2);
const cases = (file === undefined ? [BASIC, EXTENDED] : [file]).flatMap((each) => readCases(each));
const { passed, differences } = await replay(cases.filter(({ seed }) => only === undefined || seed === Number(only)));
for (const difference of differences.slice(0, 3)) console.log(`${difference}\n`);
console.log(`conformance: ${passed} passed, ${differences.length} failed`);
process.exitCode = differences.length > 0 || passed === 0 ? 1 : 0;
