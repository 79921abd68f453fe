-- Stores the entries of lease holders, if all of them pass the fence. It is the
-- usual case of write.lua, for a writer without a hold-off, at little more than the
-- cost of set.lua.
--
-- KEYS   see lib/names.lua
-- ARGV   see lib/set_entries.lua, with no key twice
-- then   the N leases: each ticket's 'generation:holder'
-- then   the purge log's members for all the entries' tags, and T, their number: at
--        most 1,000
-- then   the time of the oldest ticket, and the epoch that all the tickets have
--
-- Reply: as in set.lua; or -1 if an entry may have to be refused. Nothing is written
-- then, and the caller sends the entries to write.lua.
--
-- Invariant: as in write.lua; see lib/passes_fence.lua. If the oldest ticket passes with all
-- the tags, each ticket whose lease stands passes with its own.

--#include lib/names.lua
--#include lib/announce.lua
--#include lib/fill_needs_notice.lua
--#include lib/set_entries.lua

local last_tag = #ARGV - 3
local last_lease = last_tag - ARGV[last_tag + 1]
local oldest, epoch = ARGV[last_tag + 2] + 0, ARGV[last_tag + 3] + 0

local lease_names = key_names('l:')
local found = call('MGET', head, unpack(lease_names))
for i = 1, count do
  if found[1 + i] ~= ARGV[last_lease - count + i] then return -1 end
end
local scores = call('ZMSCORE', shard .. 'log', 'epoch', 'floor', '#', unpack(ARGV, last_lease + 1, last_tag))
if not scores[1] or 0 - scores[1] ~= epoch or 0 - scores[2] > oldest then return -1 end
for i = 3, #scores do
  if scores[i] and scores[i] + 0 > oldest then return -1 end
end
if not entries_are_there() then return false end

local names = key_names('e:')
if fill_needs_notice(names, found[1]) then announce(head, ARGV[1], ARGV[2]) end
local added = set_entries(names)
call('UNLINK', unpack(lease_names))
return added
