/** All that rests on how BullMQ names its keys. Each says what happens otherwise. */
import type { IRedisClient, RedisQueueBackend } from "bullmq";

/** Who holds a job. If the key is not found, the job is left to BullMQ's check for stalled jobs. */
export async function lockToken(backend: RedisQueueBackend, id: string): Promise<string | null> {
  return (await backend.client).get(`${backend.toKey(id)}:lock`);
}

const REMOVE_COMMAND = "asyncioRemoveCompleted1";
const REMOVE_SCRIPT = `
local others = {}
for i = 2, #ARGV do
  local key = ARGV[1] .. ARGV[i]
  if redis.call("ZREM", KEYS[1], ARGV[i]) == 1 then redis.call("DEL", key, key .. ":logs")
  else others[#others + 1] = ARGV[i] end
end
return others`;

/** Defining a command again would make ioredis send its whole text again. */
const knowRemoval = new WeakSet<IRedisClient>();

/**
 * Removes jobs that have ended, in one command. BullMQ's `remove` takes one each and adds an event, which every
 * caller must read. It still gets every job that is not found among the completed. Gives those that a worker
 * holds, which cannot be removed.
 */
export async function removeEnded(backend: RedisQueueBackend, ids: string[]): Promise<string[]> {
  const client = await backend.client;
  if (!knowRemoval.has(client)) client.defineCommand(REMOVE_COMMAND, { numberOfKeys: 1, lua: REMOVE_SCRIPT });
  knowRemoval.add(client);
  const args = [backend.toKey("completed"), backend.toKey(""), ...ids];
  const others = (await client.runCommand(REMOVE_COMMAND, args)) as string[];
  const removed = await Promise.all(others.map((id) => backend.remove(id, false)));
  return others.filter((_, i) => removed[i] === 0);
}
