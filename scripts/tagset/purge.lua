-- Purges the small ones among some tags from one shard. The tags may be those of
-- many callers. tagset/drain.lua takes over each tag that this leaves unfinished.
--
-- KEYS  see lib/names.lua
-- ARGV  see lib/purge_step.lua; ARGV[7] is not used
--
-- Reply: the pairs of lib/small_sets.lua, which count the entries removed.
--
-- Invariant: an entry is deleted only if it carries the tag now, and no later
-- than its membership.

--#include lib/names.lua
--#include lib/purge_step.lua
--#include lib/small_sets.lua

local counts, emptied = visit_small_sets(tags, tonumber(ARGV[6]), function(live, set)
  return call('UNLINK', set, unpack(live)) - 1
end)
-- Both branches start with a removal, after which a full server lets the script write.
if #emptied > 0 then call('SREM', shard .. 'tags', unpack(emptied)) else call('UNLINK', shard) end
end_step(ARGV[4], #emptied > 0)
return counts
