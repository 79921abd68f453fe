-- Stores entries without a fence, and registers them under their tags.
--
-- KEYS  see lib/names.lua
-- ARGV  see lib/set_entries.lua
--
-- Reply: the number of new memberships, for which the caller owes a sweep; see
-- sweep.lua. It is nil if a staged entry is missing.
--
-- Invariant: an entry is in the sets of all its tags before it exists. The
-- first write allocates, so a full server refuses the whole script.

--#include lib/names.lua
--#include lib/announce.lua
--#include lib/set_entries.lua

if not entries_are_there() then return false end
announce(head, ARGV[1], ARGV[2])
local added = set_entries(key_names('e:'))
if call('ZSCORE', shard .. 'log', 'leased') then call('UNLINK', unpack(key_names('l:'))) end -- see lib/clock.lua
return added
