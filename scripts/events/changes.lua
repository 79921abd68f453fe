-- Reads the change log that publish.lua keeps, and starts it if it is missing, so
-- that from then on "no change" can be told from "not known".
--
-- KEYS[1]  the change log
-- ARGV[1]  'scores', then members; or 'page', a lowest score, a highest score
--          and a count
-- Reply    the server's time, the change log's floor, the server's run ID, and a
--          list: each member's score or '', or else members and scores in turn.
--          All are strings, and times are in microseconds. The run ID is '' if
--          the server does not tell, and if anything else was asked for.
--
-- Invariant: a page ends with all members of its last score, so that the next
-- one can start after that score. Every later change scores above a time that a
-- caller may ask from next: the member 'clock' holds the last one.
--#include events/lib_clock.lua
local log = KEYS[1]
local now, latest = next_time(log)

local lowest = redis.call('ZRANGE', log, 0, 0, 'WITHSCORES')
local floor = lowest[2] or string.format('%.0f', tonumber(now) - 1)
if lowest[1] ~= '' then
  -- On a full server this fails, and the change log starts at a later call.
  redis.pcall('ZADD', log, floor, '')
end

-- A caller who asks about members has no use for the time.
if ARGV[1] == 'page' or #ARGV == 1 then
  if latest then
    redis.pcall('ZREM', log, '-') -- lets the write pass a full server
  end
  if type(redis.pcall('ZADD', log, now, 'clock')) ~= 'number' then
    now = latest or now
  end
end

local found = {}
if ARGV[1] == 'scores' then
  for i = 2, #ARGV do
    found[i - 1] = redis.call('ZSCORE', log, ARGV[i]) or ''
  end
else
  found = redis.call('ZRANGEBYSCORE', log, ARGV[2], ARGV[3], 'WITHSCORES', 'LIMIT', 0, ARGV[4])
  if #found == 2 * tonumber(ARGV[4]) then
    found = redis.call('ZRANGEBYSCORE', log, ARGV[2], found[#found], 'WITHSCORES')
  end
end

local info = #ARGV == 1 and redis.pcall('INFO', 'server')
return {now, floor, type(info) == 'string' and string.match(info, 'run_id:(%x+)') or '', found}
