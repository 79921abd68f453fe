-- Adds an item to a log that is bounded in bytes, and drops the oldest items to
-- make room.
--
-- KEYS[1]  the log: a sorted set of items, scored by their times. Two more
--          members have their values negated, which sorts them apart: `bytes`,
--          what the items take, and `limit`, what they may take. All are in one
--          key, so that eviction cannot make them disagree.
-- ARGV[1]  the item, which differs from every other
-- ARGV[2]  its time, in microseconds
-- ARGV[3]  the limit to set, or 0 to keep the log's
-- ARGV[4]  the limit of a log that has none
-- ARGV[5]  the log's TTL in milliseconds
-- ARGV[6]  a channel on which to publish the item, or ''
--
-- Reply: 1, or 0 if the item was there already.
--
-- Invariant: `bytes` is the cost of the items. It grows only within `limit`,
-- and on a full server only within `reserve`.

local log, item, channel = KEYS[1], ARGV[1], ARGV[6]
local reserve, most_dropped = 64 * 1024, 1000

-- cost allows for the allocator's rounding and for the sorted set's own nodes.
local function cost(member) return math.floor(#member * 1.25) + 128 end

local state = redis.call('ZMSCORE', log, item, 'bytes', 'limit')
if state[1] then return 0 end
local bytes = state[2] and -tonumber(state[2]) or 0
local limit = tonumber(ARGV[3])
if limit == 0 then limit = state[3] and -tonumber(state[3]) or tonumber(ARGV[4]) end

local room = limit
local reply = redis.pcall('ZADD', log, -limit, 'limit')
if type(reply) == 'table' and reply.err then
  if not string.find(reply.err, 'OOM', 1, true) then return reply end
  -- A full server never refuses a removal, nor any write that follows one.
  redis.call('ZREM', log, '')
  redis.call('ZADD', log, -limit, 'limit')
  room = math.min(limit, math.max(bytes, reserve))
end
redis.call('PEXPIRE', log, ARGV[5])

bytes = bytes + cost(item)
for _ = 1, most_dropped do
  if bytes <= room then break end
  local oldest = redis.call('ZRANGEBYSCORE', log, 0, '+inf', 'LIMIT', 0, 1)[1]
  if not oldest then break end
  redis.call('ZREM', log, oldest)
  bytes = bytes - cost(oldest)
end
redis.call('ZADD', log, ARGV[2], item, -bytes, 'bytes')
if channel ~= '' then redis.pcall('PUBLISH', channel, item) end
return 1
