-- Describes a shard's purge log. It writes nothing.
--
-- KEYS      see lib/state.lua
-- ARGV[1]   ''
-- ARGV[2..] tags, at most 1,000
--
-- Reply: {its number of members, how far back it reaches, the longest hold-off in
-- use}; then for each tag the time of its last purge by the server's clock, or 0
-- if the log does not have it. Times are in microseconds.

--#include lib/clock.lua

local time, ahead = call('TIME'), tonumber(skew or '0')
local now = time[1] * 1000000 + time[2] + ahead
local scores = call('ZMSCORE', log, FLOOR, HOLD_OFF, unpack(ARGV, 2))
local reply = { call('ZCARD', log), scores[1] and math.max(now + scores[1], 0) or 0, 0 - (scores[2] or 0) }
for i = 3, #scores do reply[i + 1] = scores[i] and scores[i] - ahead or 0 end
return reply
