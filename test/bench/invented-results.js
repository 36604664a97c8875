import { register } from "tsx/esm/api";

register();
export const { cases, hasRows } = await import("../../bench/cases.ts");
const { nameOf } = await import("../../bench/figures.ts");

/** Results for every published figure, in which each run reads one of `values` under every client. */
export function inventedResults(values) {
  const runOf = ({ figures, clients = [{ name: "self" }] }, value) =>
    Object.fromEntries(
      figures.map((figure) => [nameOf(figure), Object.fromEntries(clients.map(({ name }) => [name, value]))]),
    );
  const seriesOf = (subject, node) => ({
    node,
    date: "2000-01-01",
    runs: values.map((value) => runOf(subject, value)),
  });
  const measured = cases.map((each) => [each.id, { 20: seriesOf(each, "20.0.0"), 24: seriesOf(each, "24.0.0") }]);
  return { machine: "an abacus", versions: { Effect: "1.0.0" }, cases: Object.fromEntries(measured) };
}
