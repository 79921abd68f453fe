-- A shard's regular upkeep. It trims the purge log, and keeps the shard's record: a hash of
--
--   format   the format's version, which refuses programs that know nothing of states
--   cleaned  the last epoch in which the entries of earlier ones were deleted
--
-- KEYS     see lib/state.lua
-- ARGV[1]  the state's whole ID
-- ARGV[2]  the caller's hold-off in microseconds
-- ARGV[3]  'claim' to offer to delete entries of earlier epochs, 'done' once that has
--          been done in this one, or ''
-- ARGV[4]  the caller's WaitReplicas
--
-- Reply: {the clock, 1 if the caller is to delete them, the highest WaitReplicas of the last minute}.

--#include lib/purge_log.lua

allow_writes_when_full()
local time = call('TIME')
local now = time[1] * 1000000 + time[2] + skew
if clock - now > 10000 then -- the server's clock has stepped back
  tick(0)
  save_state()
end
if ARGV[2] ~= '0' then call('ZADD', log, 'LT', '-' .. ARGV[2], HOLD_OFF) end
trim(now, 1000)

local record, lock = shard .. 'record', shard .. 'cleaning'
local format, cleaned = unpack(call('HMGET', record, 'format', 'cleaned'))
if format ~= '2' or ARGV[3] == 'done' then
  cleaned = format == '1' and '00000000' or epoch
  call('UNLINK', record, lock)
  call('HSET', record, 'format', '2', 'cleaned', cleaned)
end
local claimed = ARGV[3] == 'claim' and cleaned ~= epoch and call('SET', lock, '', 'NX', 'PX', '60000')

local replicas = math.max(ARGV[4] + 0, tonumber(call('GET', shard .. 'replicas') or '0'))
if replicas > 0 and replicas == ARGV[4] + 0 then call('SET', shard .. 'replicas', ARGV[4], 'PX', '60000') end
return { clock + 0, claimed and 1 or 0, replicas }
