import type { Rule, SourceCode } from "eslint";
import type * as ES from "estree";
import { assignedTo, definitionOf, targetBehind } from "../analysis/bindings.ts";
import { DELAY_OPTIONS, DELAY_POSITIONS, OPTIONS_POSITIONS } from "../analysis/catalogue.ts";
import { calleePath } from "../analysis/paths.ts";
import { alternativesOf, field, keyOf, lastNameOf, type Node, parentOf, unwrap, wrapped } from "../analysis/syntax.ts";
import { asMilliseconds, writtenNumber } from "../edits/delays.ts";
import { type Edit, quoted, replace } from "../edits/text.ts";
import { defineRule, suggestion } from "./rule.ts";

const MILLISECONDS_NAME = /(^#?|_)(ms|MS|millis(econds)?|MILLIS(ECONDS)?)$|[a-z\d](Ms|MS|Millis(econds)?)$/;
const SECONDS_NAME = /(^#?|_)(s|S|secs?|SECS?|seconds|SECONDS)$|[a-z\d](S|Secs?|Seconds)$/;
const KEEPS_UNIT = /^<globalThis>\.(Number|parseInt|parseFloat|Math\.(min|max|round|floor|ceil))$/;
const A_DAY_IN_MILLISECONDS = 86_400_000;

/** Round in the way of milliseconds, and not in the way of minutes or hours. */
function isLikelyMilliseconds(value: number): boolean {
  if (value < 100 || value % 50 !== 0 || value > A_DAY_IN_MILLISECONDS) return false;
  if (value === 1e6 || value === 1e7) return false; // Ways to say "for ever".
  if (value <= 1200) return value % 60 !== 0;
  return value % 1000 === 0 ? value % 3600 !== 0 || value % 10_000 === 0 : value % 900 !== 0;
}

function factorsOf(expression: Node): Node[] {
  const node = unwrap(expression);
  return node.type === "BinaryExpression" && node.operator === "*"
    ? [node.left, node.right].flatMap(factorsOf)
    : [node];
}

function looksLikeMilliseconds(source: SourceCode, node: Node, seen = new Set<Node>()): boolean {
  if (seen.has(node)) return false;
  seen.add(node);
  const looks = (part: Node): boolean => alternativesOf(part).some((each) => looksLikeMilliseconds(source, each, seen));
  if (node.type === "Literal") return typeof node.value === "number" && isLikelyMilliseconds(node.value);
  if (node.type === "CallExpression")
    return KEEPS_UNIT.test(calleePath(source, node)) && node.arguments.length > 0 && looks(node.arguments[0]!);
  if (node.type === "BinaryExpression") {
    const factors = factorsOf(node);
    // A fraction or a quotient may be the very conversion to seconds.
    const converts = (factor: Node): boolean => {
      const definition = definitionOf(source, factor);
      return (writtenNumber(definition) ?? 1) < 1 || field<string>(definition, "operator") === "/";
    };
    const isUnit = (factor: Node): boolean => (writtenNumber(factor) ?? 0) % 1000 === 0 && looks(factor);
    return factors.length > 1 && !factors.some(converts) && factors.some(isUnit);
  }
  const name = lastNameOf(node);
  if (name === undefined || SECONDS_NAME.test(name)) return false;
  const target = targetBehind(source, node);
  const value = target && assignedTo(target);
  const isText = value !== undefined && /^["'`]/.test(source.getText(value));
  return MILLISECONDS_NAME.test(name) ? !isText : value !== undefined && looks(value);
}

function delaysAmong(source: SourceCode, options: Node | undefined, prefix = ""): Node[] {
  const object = options && definitionOf(source, options);
  if (object?.type !== "ObjectExpression" || prefix.split(".").length > 3) return [];
  return object.properties.flatMap((property) => {
    if (property.type !== "Property") return [];
    const name = `${prefix}${keyOf(property)}`;
    return [...(DELAY_OPTIONS.has(name) ? [property.value] : []), ...delaysAmong(source, property.value, `${name}.`)];
  });
}

function rewrite(source: SourceCode, delay: Node, text: string): Edit[] {
  const isShorthand = field<boolean>(parentOf(delay), "shorthand") === true;
  return [replace(wrapped(delay), isShorthand ? `${source.getText(delay)}: ${text}` : text)];
}

/** The left of `given ?? 5000` may be missing, so the unit goes after the whole. */
function amountsIn(source: SourceCode, delay: Node): Node[] {
  const node = unwrap(delay);
  if (node.type === "ConditionalExpression")
    return [node.consequent, node.alternate].flatMap((arm) => amountsIn(source, arm));
  const suspects = alternativesOf(node).filter((each) => looksLikeMilliseconds(source, each));
  return suspects.length > 0 ? [node] : [];
}

export const noMillisecondDelay: Rule.RuleModule = defineRule({
  description: "Disallow a bare delay that looks like milliseconds",
  messages: {
    milliseconds: "`{{delay}}` looks like milliseconds, but a number here is seconds. Give the unit, as in {{text}}.",
    asMilliseconds: "It is milliseconds: write {{text}}.",
    asSeconds: "It is seconds: write {{text}}.",
  },
  create(context) {
    const source = context.sourceCode;
    // Several calls can share one object of options.
    const reported = new Set<Node>();

    function report(delay: Node): void {
      reported.add(delay);
      const [text, value] = [asMilliseconds(source, delay), writtenNumber(delay)];
      const seconds = quoted(source, `${value}s`);
      const suggest = [
        ...suggestion("asMilliseconds", rewrite(source, delay, text), { text }),
        ...suggestion("asSeconds", value === undefined ? undefined : rewrite(source, delay, seconds), {
          text: seconds,
        }),
      ];
      context.report({ node: delay, messageId: "milliseconds", data: { delay: source.getText(delay), text }, suggest });
    }

    function check(call: ES.CallExpression): void {
      const path = calleePath(source, call);
      const argumentAt = (position: number | undefined): Node | undefined => call.arguments[position ?? -1];
      const delays = [
        argumentAt(DELAY_POSITIONS.get(path)),
        ...delaysAmong(source, argumentAt(OPTIONS_POSITIONS.get(path))),
      ];
      for (const delay of delays.flatMap((each) => (each ? amountsIn(source, each) : []))) {
        if (!reported.has(delay)) report(delay);
      }
    }

    return { CallExpression: check, NewExpression: check };
  },
});
