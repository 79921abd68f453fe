-- Reads, and can renew, the record of a store: a hash of
--
--   format    the format version
--   shards    a power of two, up to 32
--   evicting  when the server was last seen able to evict bookkeeping
--   repaired  when the last complete repair began
--
-- with times in microseconds. Reads are verified while evicting >= repaired.
--
-- KEYS[1]  the record
-- ARGV[1]  'read' writes nothing; 'update' writes to a record that exists;
--          'create' also makes one
-- ARGV[2]  the caller's format version
-- ARGV[3]  the caller's number of shards
-- ARGV[4]  a time for `evicting`, 'now', or 0
-- ARGV[5]  a time for `repaired`, or 0
--
-- Reply: {format, shards, evicting, repaired, now}, with 0 for what is not recorded.
--
-- Invariant: a record that disagrees with the caller is left as it is, and its
-- times never go back.

local call, record = redis.call, KEYS[1]

call('PEXPIRETIME', record) -- fails before Redis 7.0, as after a failover to an older server

local time = call('TIME')
local now = tonumber(time[1]) * 1000000 + tonumber(time[2])
local state = call('HMGET', record, 'format', 'shards', 'evicting', 'repaired')
for i = 1, 4 do state[i] = state[i] and (tonumber(state[i]) or -1) or 0 end

local format, shards = tonumber(ARGV[2]), tonumber(ARGV[3])
local evicting = math.max(state[3], ARGV[4] == 'now' and math.max(now, state[4]) or tonumber(ARGV[4]))
local repaired = math.max(state[4], tonumber(ARGV[5]))
local missing = state[1] == 0
local changed = state[1] == format and state[2] == shards and (evicting ~= state[3] or repaired ~= state[4])
if (ARGV[1] == 'create' and missing) or (ARGV[1] ~= 'read' and changed) then
  call('HDEL', record, '-') -- a delete first, so that a full server cannot refuse
  call('HSET', record, 'format', format, 'shards', shards, 'evicting', evicting, 'repaired', repaired)
  state = { format, shards, evicting, repaired }
end
return { state[1], state[2], state[3], state[4], now }
