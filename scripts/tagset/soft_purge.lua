-- Soft-purges the small ones among some tags on one shard. For each tag that this
-- leaves unfinished, the caller scans its set and sends tagset/mark.lua.
--
-- KEYS     see lib/names.lua
-- ARGV     see lib/purge_step.lua
-- ARGV[7]  milliseconds that are left of the window
--
-- Reply: the pairs of lib/small_sets.lua, which count the entries soft-purged.
--
-- Invariant: no entry's life grows, and none outlasts the window.

--#include lib/names.lua
--#include lib/overdraft.lua
--#include lib/purge_step.lua
--#include lib/small_sets.lua
--#include lib/mark.lua

local window = tonumber(ARGV[7])
local counts = visit_small_sets(tags, tonumber(ARGV[6]), function(live) return mark(live, window) end)
end_step(ARGV[4], false)
return counts
