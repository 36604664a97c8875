/** All that rests on how BullMQ names its keys and fields. Each says what happens otherwise. */
import type { IRedisClient, RedisQueueBackend } from "bullmq";
import type { Resender } from "./resender.ts";

/** Takes the prefix of the queue's keys and then job ids, after its `keys`. */
interface Script {
  readonly name: string;
  readonly keys: readonly string[];
  readonly lua: string;
}

/**
 * The queue is a list, with the oldest job last. It is searched once for all the ids, from both ends and only until
 * they are found. Each is overwritten with a mark, since LREM removes many equal items in one pass.
 */
const REMOVE: Script = {
  name: "asyncioRemove2",
  keys: ["completed", "wait"],
  lua: `
local completed, wait, prefix, mark = KEYS[1], KEYS[2], ARGV[1], "asyncio:removed"
local others, sought, left = {}, {}, 0
for i = 2, #ARGV do
  local id = ARGV[i]
  local key = prefix .. id
  if redis.call("ZREM", completed, id) == 1 then
    redis.call("DEL", key, key .. ":logs")
  elseif redis.call("EXISTS", key .. ":lock") == 0 and redis.call("HEXISTS", key, "finishedOn") == 0 then
    sought[id], left = true, left + 1
  else
    others[#others + 1] = id
  end
end
if left == 0 then return others end

local function markBetween(first, last)
  if left == 0 or first > last then return 0 end
  local before = left
  for offset, id in ipairs(redis.call("LRANGE", wait, first, last)) do
    if sought[id] then
      redis.call("LSET", wait, first + offset - 1, mark)
      redis.call("DEL", prefix .. id, prefix .. id .. ":logs")
      sought[id], left = nil, left - 1
    end
  end
  return before - left
end

local low, high, step, nearHead, nearTail = 0, redis.call("LLEN", wait) - 1, 16, 0, 0
while left > 0 and low <= high do
  nearTail = nearTail + markBetween(math.max(low, high - step + 1), high)
  high = high - step
  nearHead = nearHead + markBetween(low, math.min(high, low + step - 1))
  low = low + step
  step = math.min(step * 2, 4096)
end
if nearTail > 0 then redis.call("LREM", wait, -nearTail, mark) end
if nearHead > 0 then redis.call("LREM", wait, nearHead, mark) end
for i = 2, #ARGV do
  if sought[ARGV[i]] then others[#others + 1] = ARGV[i] end
end
return others`,
};

const COUNT_LOST_STARTS: Script = {
  name: "asyncioCountLostStarts1",
  keys: ["wait"], // Only so that a cluster finds the node.
  lua: `
local counts = {}
for i = 2, #ARGV do
  local fields = redis.call("HMGET", ARGV[1] .. ARGV[i], "stc", "atm")
  counts[i - 1] = fields[1] and tonumber(fields[1]) + (tonumber(fields[2]) or 0) or 0
end
return counts`,
};

/** Defining a command again would make ioredis send its whole text again. */
const knowScripts = new WeakSet<IRedisClient>();

/** Reads and changes a queue's keys where BullMQ has no call for it, or only a slow one. */
export class QueueKeys {
  readonly #backend: RedisQueueBackend;
  readonly #commands: Resender;

  constructor(backend: RedisQueueBackend, commands: Resender) {
    this.#backend = backend;
    this.#commands = commands;
  }

  /** Who holds a job. If the key is not found, the job is left to BullMQ's check for stalled jobs. */
  async lockToken(id: string): Promise<string | null> {
    const client = await this.#backend.client;
    return this.#commands.send(() => client.get(`${this.#backend.toKey(id)}:lock`));
  }

  /**
   * Removes completed and queued jobs, in one command. BullMQ's `remove` takes one each, searches the queue for each,
   * and adds an event that every caller must read. It still gets every job that is not found here. Gives those that a
   * worker holds, which cannot be removed.
   */
  async remove(ids: readonly string[]): Promise<string[]> {
    const others = (await this.#run(REMOVE, ids)) as string[];
    const removed = await Promise.all(others.map((id) => this.#backend.remove(id, false)));
    return others.filter((_, i) => removed[i] === 0);
  }

  /**
   * For each job, 0 if it has never stalled, and otherwise how many starts it has used up. BullMQ would fetch the
   * job's arguments too. If the fields are not found, only BullMQ's event tells of a stall.
   */
  async lostStarts(ids: readonly string[]): Promise<number[]> {
    return ((await this.#run(COUNT_LOST_STARTS, ids)) as unknown[]).map(Number);
  }

  async #run({ name, keys }: Script, ids: readonly string[]): Promise<unknown> {
    const client = await this.#backend.client;
    if (!knowScripts.has(client)) {
      for (const script of [REMOVE, COUNT_LOST_STARTS]) {
        client.defineCommand(script.name, { numberOfKeys: script.keys.length, lua: script.lua });
      }
      knowScripts.add(client);
    }
    const args = [...[...keys, ""].map((key) => this.#backend.toKey(key)), ...ids];
    return this.#commands.send<unknown>(() => client.runCommand(name, args));
  }
}
