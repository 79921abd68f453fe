-- Reads the change log that publish.lua keeps, and starts it if it is missing, so
-- that from then on "no change" can be told from "not known".
--
-- KEYS[1]  the change log
-- ARGV     'from' and a lowest score; or 'of' and members
-- Reply    the server's time, its run ID, a floor, and the members from that score on.
--          No member that was asked about, nor any that the change log has forgotten,
--          changed after the floor. Times are in microseconds. The run ID is '' for
--          'of', and if the server does not tell.
--
-- Invariant: every later change scores above a time that a caller may ask from next:
-- the member 'clock' holds the last one.
--#include events/lib_clock.lua
local log = KEYS[1]
local now, latest = next_time(log)

local lowest = redis.call('ZRANGE', log, 0, 0, 'WITHSCORES')
local floor = lowest[2] or string.format('%.0f', tonumber(now) - 1)
if lowest[1] ~= '' then
  -- On a full server this fails, and the change log starts at a later call.
  redis.pcall('ZADD', log, floor, '')
end

if ARGV[1] == 'of' then
  for i = 2, #ARGV do
    floor = math.max(tonumber(floor), tonumber(redis.call('ZSCORE', log, ARGV[i]) or 0))
  end
  return {0, '', floor, {}}
end

if latest then
  redis.pcall('ZREM', log, '-') -- lets the write pass a full server
end
if type(redis.pcall('ZADD', log, now, 'clock')) ~= 'number' then
  now = latest or now
end
local info = redis.pcall('INFO', 'server')
local run = type(info) == 'string' and string.match(info, 'run_id:(%x+)') or ''
return {tonumber(now), run, tonumber(floor), redis.call('ZRANGEBYSCORE', log, ARGV[2], '+inf')}
