/** Searches of a graph whose nodes are numbers. Each takes linear time, and none uses the call stack. */

/** For each node, those that it leads to. */
export type Edges = number[][];

export function reversed(edges: Edges): Edges {
  const backward = edges.map((): number[] => []);
  edges.forEach((targets, from) => targets.forEach((to) => backward[to]!.push(from)));
  return backward;
}

/**
 * The unseen nodes that `start` leads to, each after those that it leads to itself. They are added to `seen`. The
 * search goes no further than a node that `isEnd`.
 */
function search(edges: Edges, start: number, seen: Set<number>, isEnd?: (node: number) => boolean): number[] {
  const finished: number[] = [];
  for (const path = [{ node: start, edge: 0 }]; path.length > 0;) {
    const top = path.at(-1)!;
    const next = edges[top.node]![top.edge++];
    if (next === undefined) finished.push(path.pop()!.node);
    else if (seen.has(next)) continue;
    else if (seen.add(next) && isEnd?.(next) === true) finished.push(next);
    else path.push({ node: next, edge: 0 });
  }
  return finished;
}

/** The unseen tasks that `task` leads to through junctions alone. They, and those junctions, are added to `seen`. */
export function nextTasks(edges: Edges, taskCount: number, task: number, seen: Set<number>): number[] {
  const isTask = (node: number): boolean => node < taskCount;
  return search(edges, task, seen.add(task), isTask).filter((node) => isTask(node) && node !== task);
}

/** The nodes that lie on a cycle: strongly connected components, by a search forward and one backward. */
export function nodesOnCycles(forward: Edges): Set<number> {
  const searchEach = (edges: Edges, starts: number[]): number[][] => {
    const seen = new Set<number>();
    return starts.map((start) => (seen.has(start) ? [] : search(edges, start, seen.add(start))));
  };
  const order = searchEach(forward, [...forward.keys()]).flat();
  const components = searchEach(reversed(forward), order.reverse());
  return new Set(
    components.filter((members) => members.some((node) => members.length > 1 || forward[node]!.includes(node))).flat(),
  );
}
