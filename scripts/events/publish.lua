-- Records when entities changed, and publishes their events.
--
-- KEYS[1]  the change log: a sorted set, member -> server time in microseconds
-- ARGV[1]  the most members that the change log keeps
-- ARGV[2]  N, the number of members
-- ARGV     then N members, then pairs of channel and event
-- Reply    0
--
-- Invariant: the change log has every change that is later than its lowest score.
-- It is trimmed from that end only, and the member '' keeps that score from
-- rising when the oldest entity changes again. Times never go back: the
-- member 'clock' has the latest.
--#include events/lib_clock.lua
local log, most, members = KEYS[1], tonumber(ARGV[1]), tonumber(ARGV[2])
local now = next_time(log)

local added = 0
for from = 3, members + 2, 500 do
  local pairs_, n = { now, 'clock' }, 2
  for i = from, math.min(from + 499, members + 2) do
    pairs_[n + 1], pairs_[n + 2], n = now, ARGV[i], n + 2
  end
  local count = redis.pcall('ZADD', log, unpack(pairs_))
  if type(count) ~= 'number' then
    -- A full server refuses a script's first write, unless it is a removal.
    redis.call('ZREM', log, '-')
    count = redis.call('ZADD', log, unpack(pairs_))
  end
  added = added + count
end

for i = members + 3, #ARGV, 2 do
  redis.call('PUBLISH', ARGV[i], ARGV[i + 1])
end

local size = redis.call('ZCARD', log)
if size == added then
  redis.call('ZADD', log, now, '')
elseif size > most + 2 then
  -- Trimming a little more than is needed spares the next calls the work.
  local excess = math.min(size - most - 1 + math.min(math.floor(most / 16), 128), added + 1000)
  local floor = redis.call('ZRANGE', log, excess - 1, excess - 1, 'WITHSCORES')[2]
  redis.call('ZREMRANGEBYRANK', log, 0, excess - 1)
  redis.call('ZADD', log, floor, '', now, 'clock')
end
return 0
