import { describe, it } from "node:test";
import plugin from "asyncio-ts/eslint";
import { Linter, RuleTester } from "eslint";
import tseslint from "typescript-eslint";

RuleTester.describe = describe;
RuleTester.it = it;

export const PARSERS = { espree: {}, typescript: { parser: tseslint.parser } };

const linter = new Linter();
const configFor = (languageOptions) => [
  plugin.configs.recommended,
  { languageOptions, linterOptions: { noInlineConfig: true } },
];

/** What the recommended config reports. Code that does not parse is an error. */
export function lint(code, languageOptions = PARSERS.typescript) {
  const messages = linter.verify(code, configFor(languageOptions));
  const fatal = messages.find((message) => message.fatal);
  if (fatal) throw new SyntaxError(`${fatal.message} at line ${fatal.line} of:\n${code}`);
  return messages.filter(({ ruleId }) => ruleId !== null);
}

export const ruleOf = ({ ruleId }) => ruleId.slice("asyncio-ts/".length);

/** The code as each of a report's fix and suggestions leaves it. Ranges do not count a byte order mark. */
export function repairsOf(code, { fix, suggestions = [] }) {
  const offset = code.startsWith("\ufeff") ? 1 : 0;
  return [...(fix ? [fix] : []), ...suggestions.map((each) => each.fix)].map(
    ({ range, text }) => code.slice(0, range[0] + offset) + text + code.slice(range[1] + offset),
  );
}

/**
 * Runs RuleTester with both parsers, with `header` before each case. An invalid case is its code, the id of its one
 * message, and then either `{ fixed }` or the outputs of its suggestions by their ids. `typed` cases are TypeScript.
 */
export function testRule(name, { header, valid, invalid, typed = {} }) {
  const whole = (code) => `${header}\n${code}`;
  const toInvalid = ([code, messageId, { fixed, ...outputs } = {}]) => ({
    name: code,
    code: whole(code),
    output: fixed === undefined ? null : whole(fixed),
    errors: [
      {
        messageId,
        suggestions: Object.entries(outputs).map(([id, output]) => ({ messageId: id, output: whole(output) })),
      },
    ],
  });
  for (const [parser, languageOptions] of Object.entries(PARSERS)) {
    const more = parser === "typescript" ? typed : {};
    new RuleTester({ languageOptions }).run(`${name}, with ${parser}`, plugin.rules[name], {
      valid: [...valid, ...(more.valid ?? [])].map((code) => ({ name: code, code: whole(code) })),
      invalid: [...invalid, ...(more.invalid ?? [])].map(toInvalid),
    });
  }
}
