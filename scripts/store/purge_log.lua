-- Describes a shard's purge log. It writes nothing.
--
-- KEYS  see lib/names.lua
-- ARGV  tags, at most 1,000
--
-- Reply: {its number of members, how far back it reaches, the longest hold-off in
-- use}; then for each tag the time of its last purge by the server's clock, or 0
-- if the log does not have it. Times are in microseconds.

--#include lib/names.lua

local log, time = shard .. 'log', call('TIME')
local now = tonumber(time[1]) * 1000000 + tonumber(time[2])
local members = { 'floor', 'skew', 'holdoff' }
for i = 1, #ARGV do members[i + 3] = '#' .. ARGV[i] end
local scores = call('ZMSCORE', log, unpack(members))
local skew, hold_off = -tonumber(scores[2] or '0'), -tonumber(scores[3] or '0')
local reach = scores[1] and math.max(now + skew + tonumber(scores[1]), 0) or 0
local reply = { call('ZCARD', log), reach, hold_off }
for i = 1, #ARGV do
  reply[i + 3] = scores[i + 3] and math.min(tonumber(scores[i + 3]) - skew, now) or 0 -- a locked tag's is now
end
return reply
