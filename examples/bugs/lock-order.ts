import { Lock, sleep, taskGroup } from "asyncio-ts";

/** Two transfers in opposite directions. In the normal order the first has both locks before the second wants one. */
export async function transfers(options: { ordered: boolean }): Promise<void> {
  const accounts = [new Lock(), new Lock()] as const;

  async function transfer(from: 0 | 1, to: 0 | 1): Promise<void> {
    const [first, second] = options.ordered && to < from ? [to, from] : [from, to];
    await accounts[first].hold(async () => {
      await sleep(0); // Checking the balance.
      await accounts[second].hold(sleep("10ms"));
    });
  }

  async function refund(): Promise<void> {
    await sleep(0); // Finding the order.
    await transfer(1, 0);
  }

  await taskGroup((group) => {
    group.createTask(() => transfer(0, 1), { name: "payment" });
    group.createTask(refund, { name: "refund" });
  });
}
