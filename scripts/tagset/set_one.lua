-- Stores one entry without a fence, and registers it under its tags. It is
-- set.lua for a lone caller, without the tables that a batch needs.
--
-- KEYS      see lib/names.lua
-- ARGV[1]   channel
-- ARGV[2]   notice that names the key
-- ARGV[3]   key
-- ARGV[4]   entry
-- ARGV[5]   milliseconds to live, or '' for ever
-- ARGV[6..] the entry's tags, at most 1,000
--
-- Reply and invariant: as in set.lua.

--#include lib/names.lua
--#include lib/announce.lua
--#include lib/put.lua

local key, added = ARGV[3], 0

announce(head, ARGV[1], ARGV[2])
for i = 6, #ARGV do added = added + call('SADD', shard .. 't:' .. ARGV[i], key) end
if added > 0 then call('SADD', shard .. 'tags', unpack(ARGV, 6)) end
put(shard .. 'e:' .. key, ARGV[4], ARGV[5])
call('UNLINK', shard .. 'l:' .. key)
return added
