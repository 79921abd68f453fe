-- Records when entities changed, and publishes their events.
--
-- KEYS[1]  the change log, te-events:changes1: a sorted set, member -> server time in
--          microseconds. purge/changes.go spells the members.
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

redis.call('ZREM', log, '-') -- a full server refuses a script's first write, unless it is a removal
local now, scores = next_time(log), {}
for i = 1, members do
  table.insert(scores, now)
  table.insert(scores, ARGV[2 + i])
  if #scores == 1000 or i == members then
    redis.call('ZADD', log, now, 'clock', unpack(scores))
    scores = {}
  end
end

for i = members + 3, #ARGV, 2 do
  redis.call('PUBLISH', ARGV[i], ARGV[i + 1])
end

local excess = math.min(redis.call('ZCARD', log) - most - 2, members + 1000)
if excess > 0 then
  local floor = redis.call('ZRANGE', log, excess, excess, 'WITHSCORES')[2]
  redis.call('ZREMRANGEBYRANK', log, 0, excess)
  redis.call('ZADD', log, floor, '', now, 'clock')
end
return 0
