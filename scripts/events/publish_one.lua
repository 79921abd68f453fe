-- publish.lua for one event without tags, in three commands. It does not trim:
-- the caller must send every so many events through publish.lua instead.
--
-- KEYS[1]  the change log
-- ARGV     the member, the channel, the event
-- Reply    how many subscribers of this server got it
--
-- Invariant: as in publish.lua. 'clock' has the highest score, so if GT changes
-- both members, the server's time is later than all of the change log.
--#include events/lib_clock.lua
local time = redis.call('TIME')
local now = time[1] .. string.sub('00000' .. time[2], -6)
if redis.pcall('ZADD', KEYS[1], 'GT', 'CH', now, 'clock', now, ARGV[1]) ~= 2 then
  -- The clock is behind, or a full server wants a removal first.
  redis.call('ZREM', KEYS[1], '-')
  now = next_time(KEYS[1])
  redis.call('ZADD', KEYS[1], now, 'clock', now, ARGV[1])
end
return redis.call('PUBLISH', ARGV[2], ARGV[3])
