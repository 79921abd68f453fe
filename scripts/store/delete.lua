-- Deletes entries. Their memberships are left to the sweep.
--
-- KEYS      see lib/names.lua
-- ARGV[1]   channel
-- ARGV[2]   notice that names the keys
-- ARGV[3]   a random number from 1 to 2^52
-- ARGV[4..] keys, at most 1,000
--
-- Reply: the number of entries deleted.
--
-- Invariant: the keys' leases end, which refuses their tickets, and the purge log
-- has the keys, for writers with a hold-off. The first write is a delete, so a
-- full server cannot refuse it.

--#include lib/names.lua
--#include lib/announce.lua
--#include lib/purge_log.lua
--#include lib/log_members.lua

local leases, entries, members = {}, {}, {}
for i = 1, #ARGV - 3 do
  local key = ARGV[i + 3]
  leases[i], entries[i], members[i] = shard .. 'l:' .. key, shard .. 'e:' .. key, key_member(key)
end
call('UNLINK', unpack(leases))
local removed = call('UNLINK', unpack(entries))
stamp('', members, ARGV[3])
announce(head, ARGV[1], ARGV[2])
return removed
