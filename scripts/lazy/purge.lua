-- Purges tags from one shard of the lazy store by dropping their markers. The
-- empty tag stands for every entry.
--
-- KEYS         see lib/names.lua
-- ARGV, reply  see lib/purge_step.lua; one step always finishes the shard
--
-- Invariant: the first write is a delete, so a full server cannot refuse it.

--#include lib/names.lua
--#include lib/purge_step.lua

local markers = {}
for i, tag in ipairs(tags) do markers[i] = shard .. 'm:' .. tag end
call('UNLINK', unpack(markers))
return end_step(0, '')
