-- Stores the entries of lease holders, if all of them pass the fence. It is the
-- usual case of write.lua, for a writer without a hold-off, at little more than the
-- cost of set.lua.
--
-- KEYS   see lib/names.lua
-- ARGV   see lib/set_entries.lua, with no key twice
-- then   the N leases, as they stand at the end of the tickets
-- then   T distinct tags, at most 1,000: all that the entries have
-- then   the oldest of the tickets, which must all have the same epoch; and T
--
-- Reply: as in set.lua; or -1 if an entry may have to be refused. Nothing is written
-- then, and the caller sends the entries to write.lua.
--
-- Invariant: as in write.lua. If the oldest ticket passes with all the tags, each
-- ticket whose lease stands passes with its own.

--#include lib/names.lua
--#include lib/announce.lua
--#include lib/fill_needs_notice.lua
--#include lib/passes_fence.lua
--#include lib/set_entries.lua

local oldest, last_tag = ARGV[#ARGV - 1], #ARGV - 2
local last_lease = last_tag - tonumber(ARGV[#ARGV])

local lease_names = key_names('l:')
local leases = call('MGET', unpack(lease_names))
for i = 1, count do
  if leases[i] ~= ARGV[last_lease - count + i] then return -1 end
end
local tags = { unpack(ARGV, last_lease + 1, last_tag) }
if not passes_fence(oldest, string.match(oldest, '%d+:%d+$'), '', tags, 0) then return -1 end
if not entries_are_there() then return false end

local names = key_names('e:')
if fill_needs_notice(names) then announce(head, ARGV[1], ARGV[2]) end
local added = set_entries(names)
call('UNLINK', unpack(lease_names))
return added
