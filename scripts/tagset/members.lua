-- Tells which of some members of a tag's set are dead, and can drop them.
--
-- KEYS      see lib/names.lua
-- ARGV[1]   '1' to drop the dead members; otherwise nothing is written
-- ARGV[2]   't:' or 'd:', for the live or the detached set
-- ARGV[3]   tag
-- ARGV[4..] members, at most 1,000
--
-- Reply: {members examined, {the dead ones among them, in order}}. The caller
-- sends the rest again.
--
-- Invariant: no live membership is removed.

--#include lib/names.lua
--#include lib/live_members.lua

local live, dead = split_live_and_dead({ unpack(ARGV, 4) }, ARGV[3], 1000)
if ARGV[1] == '1' and #dead > 0 then call('SREM', shard .. ARGV[2] .. ARGV[3], unpack(dead)) end
return { #live + #dead, dead }
