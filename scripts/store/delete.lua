-- Deletes entries. Their memberships are left to the sweep.
--
-- KEYS      see lib/names.lua
-- ARGV[1]   channel
-- ARGV[2]   notice that names the keys
-- ARGV[3..] keys, at most 1,000
--
-- Reply: the number of entries deleted.
--
-- Invariant: the keys' leases end, which refuses their tickets. The first write
-- is a delete, so a full server cannot refuse it.

--#include lib/names.lua
--#include lib/announce.lua

local leases, entries = {}, {}
for i = 1, #ARGV - 2 do leases[i], entries[i] = shard .. 'l:' .. ARGV[i + 2], shard .. 'e:' .. ARGV[i + 2] end
call('UNLINK', unpack(leases))
local removed = call('UNLINK', unpack(entries))
announce(head, ARGV[1], ARGV[2])
return removed
