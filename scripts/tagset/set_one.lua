-- Stores one entry without a fence, and registers it under its tags. It is
-- set.lua for a lone caller, without the tables that a batch needs.
--
-- KEYS      see lib/names.lua
-- ARGV[1]   channel
-- ARGV[2]   notice that names the key
-- ARGV[3]   sweep phase; see lib/written.lua
-- ARGV[4]   key
-- ARGV[5]   entry
-- ARGV[6]   milliseconds to live, or '' for ever
-- ARGV[7..] the entry's tags, at most 1,000
--
-- Reply and invariant: as in set.lua.

--#include lib/names.lua
--#include lib/announce.lua
--#include lib/quantum.lua

local ARGV = ARGV
local key, phase, added, written, verdicts = ARGV[4], tonumber(ARGV[3]), 0, nil, nil

announce(head, ARGV[1], ARGV[2])
for i = 7, #ARGV do
  if phase + added < QUANTUM then written = ARGV[i] end
  added = added + call('SADD', shard .. 't:' .. ARGV[i], key)
end
if added > 0 then call('SADD', shard .. 'tags', unpack(ARGV, 7)) end
if ARGV[6] == '' then
  call('SET', shard .. 'e:' .. key, ARGV[5])
else
  call('SET', shard .. 'e:' .. key, ARGV[5], 'PX', ARGV[6])
end
call('UNLINK', shard .. 'l:' .. key)

--#include lib/written.lua
