-- Soft-purges the entries that carry a tag, among some members of its set.
--
-- KEYS      see lib/names.lua
-- ARGV[1]   purger, as in lib/purge_step.lua
-- ARGV[2]   milliseconds that are left of the window
-- ARGV[3]   budget: about how many members the step may examine
-- ARGV[4]   tag
-- ARGV[5..] members, at most 1,000
--
-- Reply: {entries soft-purged, members examined}. The caller sends the rest again.
--
-- Invariant: as in soft_purge.lua.

--#include lib/names.lua
--#include lib/overdraft.lua
--#include lib/clock.lua
--#include lib/live_members.lua
--#include lib/mark.lua

local live, dead = split_live_and_dead({ unpack(ARGV, 5) }, ARGV[4], tonumber(ARGV[3]))
local count = mark(live, tonumber(ARGV[2]))
tick(ARGV[1]) -- a write for WAIT, should another purger have made the marks
return { count, #live + #dead }
