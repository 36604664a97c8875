// The rules have no types, so they carry lists. These tests work the same lists out from the built declarations.
import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { register } from "tsx/esm/api";
import ts from "typescript";
import { root } from "../support/programs.js";

register();
const catalogue = await import("../../src/eslint/analysis/catalogue.ts");

const files = ["index", "testing/index", "inspect/index", "bullmq/index"].map((name) =>
  join(root, `dist/types/${name}.d.ts`),
);
const program = ts.createProgram(files, { module: ts.ModuleKind.NodeNext, strict: true, types: ["node"] });
const checker = program.getTypeChecker();
const simplest = (name) => catalogue.CLASSES.get(name) ?? name;
const isOurs = (symbol) => symbol.declarations?.[0].getSourceFile().fileName.includes("dist/types/") === true;

/** Every overload of every function, constructor and method, as `[path, signature]`. */
const calls = files
  .flatMap((file) => checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file))))
  .flatMap((alias) => {
    const [symbol, name] = [checker.getAliasedSymbol(alias), simplest(alias.name)];
    const value = checker.getTypeOfSymbol(symbol);
    const members = checker.getDeclaredTypeOfSymbol(symbol).getProperties();
    return [
      ...[...value.getCallSignatures(), ...value.getConstructSignatures()].map((signature) => [name, signature]),
      ...members
        .filter((member) => isOurs(member) && !member.name.startsWith("__@"))
        .flatMap((member) =>
          checker
            .getTypeOfSymbol(member)
            .getCallSignatures()
            .map((signature) => [`${name}.${member.name}`, signature]),
        ),
    ];
  });

const sorted = (items) => [...new Set(items)].sort();
const entries = (map) => sorted([...map].map(([path, position]) => `${path} ${position}`));
const parameters = calls.flatMap(([path, signature]) =>
  signature.parameters.map((parameter, position) => ({ path, position, parameter })),
);
const isDuration = (symbol) =>
  symbol.declarations?.some(({ type }) => /^[\w |]*\bDuration\b/.test(type?.getText() ?? ""));

/** The Durations in an object of options, with dots between the levels. */
function delayOptionsOf(symbol, depth = 3) {
  const declared = checker.getTypeOfSymbol(symbol);
  const type = checker.getNonNullableType(checker.getBaseConstraintOfType(declared) ?? declared);
  const properties = (type.isUnion() ? type.types : [type])
    .filter((each) => !each.symbol?.declarations?.some(ts.isClassDeclaration) && each.symbol?.name !== "EventLoop")
    .flatMap((each) => each.getProperties())
    .filter((each) => depth > 0 && isOurs(each) && !(each.flags & ts.SymbolFlags.Method));
  return properties.flatMap((each) => [
    ...(isDuration(each) ? [each.name] : []),
    ...delayOptionsOf(each, depth - 1).map((inner) => `${each.name}.${inner}`),
  ]);
}

test("the calls that give a Coroutine", () => {
  const isCoroutine = (signature) => signature.getReturnType().symbol?.name === "Coroutine";
  const makers = calls.filter(([, signature]) => signature.getReturnType().getCallSignatures().some(isCoroutine));
  const direct = calls.filter(([path, signature]) => path !== "Coroutine" && isCoroutine(signature));
  assert.deepEqual(
    sorted(catalogue.COROUTINE_CALLS),
    sorted([...direct.map(([path]) => path), ...makers.map(([path]) => `${path}()`)]),
  );
});

test("the calls that take a Duration", () => {
  const takers = parameters.filter(({ parameter }) => isDuration(parameter));
  assert.deepEqual(entries(catalogue.DELAY_POSITIONS), entries(takers.map(({ path, position }) => [path, position])));
});

test("the options that are Durations, and the calls that take them", () => {
  const takers = parameters.filter(({ parameter }) => delayOptionsOf(parameter).length > 0);
  assert.deepEqual(entries(catalogue.OPTIONS_POSITIONS), entries(takers.map(({ path, position }) => [path, position])));
  assert.deepEqual(
    sorted(catalogue.DELAY_OPTIONS),
    sorted(takers.flatMap(({ parameter }) => delayOptionsOf(parameter))),
  );
});

test("every other call that is listed exists, and gives the class that is listed", () => {
  const { SCOPE_CALLS, SHIELDING_CALLS, CALLBACK_POSITIONS, CLASSES, AWAITED_CLASSES } = catalogue;
  const signatures = new Map(calls);
  const missing = [...SCOPE_CALLS, ...SHIELDING_CALLS, ...CALLBACK_POSITIONS.keys()].filter(
    (path) => !signatures.has(path),
  );
  assert.deepEqual(missing, []);
  const resultOf = (path) => signatures.get(path.slice(0, -"()".length))?.getReturnType();
  for (const [path, name] of [...CLASSES].filter(([each]) => each.endsWith("()") && !each.includes("Reader.from")))
    assert.equal(simplest(resultOf(path)?.symbol.name), name, path);
  for (const [path, name] of AWAITED_CLASSES)
    assert.equal(checker.getTypeArguments(resultOf(path))[0].symbol.name, name, path);
});
