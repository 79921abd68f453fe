-- Records when entities changed, and publishes their events.
--
-- KEYS[1]  the change log: a sorted set, member -> server time in microseconds
-- ARGV[1]  the most members that the change log keeps, or '' not to trim it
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

-- record gives the members a time, and reports whether that raised every score.
-- It cannot have unless the time is later than 'clock', and so than all others.
local function record(call, now)
  local scores, raised = { now, 'clock' }, 0
  for i = 1, members do
    scores[#scores + 1] = now
    scores[#scores + 1] = ARGV[2 + i]
    if #scores >= 1000 or i == members then
      raised, scores = raised + (tonumber(call('ZADD', log, 'GT', 'CH', unpack(scores))) or 0), {}
    end
  end
  return raised == members + 1
end

-- The server's time will nearly always do. It does not if the clock is behind, a
-- member is there twice, or the server is full. A call that trims does not rely
-- on 'clock' at all, and so mends a change log that lacks it.
local time = redis.call('TIME')
if most or not record(redis.pcall, time[1] .. string.sub('00000' .. time[2], -6)) then
  redis.call('ZREM', log, '-') -- a full server refuses a script's first write, unless it is a removal
  record(redis.call, (next_time(log)))
end

for i = members + 3, #ARGV, 2 do
  redis.call('PUBLISH', ARGV[i], ARGV[i + 1])
end

if most then
  local excess = math.min(redis.call('ZCARD', log) - most - 1, members + 1000)
  local last = math.max(excess - 1, 0)
  local floor = redis.call('ZRANGE', log, last, last, 'WITHSCORES')[2]
  local latest = redis.call('ZSCORE', log, 'clock')
  if excess > 1 then
    redis.call('ZREMRANGEBYRANK', log, 0, last)
  end
  redis.call('ZADD', log, floor, '', latest, 'clock')
end
return 0
