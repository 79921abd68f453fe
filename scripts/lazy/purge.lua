-- Purges tags from one shard of the lazy store by dropping their markers. The
-- empty tag stands for every entry.
--
-- KEYS  see lib/names.lua
-- ARGV  see lib/purge_step.lua; ARGV[7] is not used
--
-- Reply: an empty array, which is that of lib/small_sets.lua when there is
-- nothing to count and nothing left to do.
--
-- Invariant: the first write is a delete, so a full server cannot refuse it.

--#include lib/names.lua
--#include lib/purge_step.lua

local markers = {}
for i, tag in ipairs(tags) do markers[i] = shard .. 'm:' .. tag end
end_step(ARGV[4], call('UNLINK', unpack(markers)) > 0)
return {}
