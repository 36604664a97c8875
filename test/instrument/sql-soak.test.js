// `npm run soak -- sql` runs the same with 10,000 deadlines.
import { loopTest } from "../support/harness.js";
import { soakSql, sqlSoaks } from "../support/sql-soak.js";

const skip = !process.env.TEST_FULL && "it is a soak; npm run test:full runs it";

for (const [driver, needs] of Object.entries(sqlSoaks)) {
  const name = `${driver}: deadlines that fall just as statements end harm nobody`;
  loopTest(name, () => soakSql(driver, { deadlines: 200, seed: 2 }), { skip: skip || needs.skip });
}
