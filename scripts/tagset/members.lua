-- Tells which of some members of a tag's set are dead, and can drop them.
--
-- KEYS      see lib/state.lua
-- ARGV[1]   ''
-- ARGV[2]   '1' to drop the dead members; otherwise nothing is written
-- ARGV[3]   't:' or 'd:', for the live or the detached set
-- ARGV[4]   tag
-- ARGV[5..] members, at most 1,000
--
-- Reply: a string with '1' for each live member and '0' for each dead one, as far as
-- one step gets. The caller sends the rest again.
--
-- Invariant: no live membership is removed.

--#include lib/live_members.lua

local live, dead = split_live_and_dead({ unpack(ARGV, 5) }, ARGV[4], 1000)
if ARGV[2] == '1' and #dead > 0 then call('SREM', shard .. ARGV[3] .. ARGV[4], unpack(dead)) end
local verdicts, next_dead = {}, 1
for i = 1, #live + #dead do
  verdicts[i] = '1'
  if ARGV[4 + i] == dead[next_dead] then verdicts[i], next_dead = '0', next_dead + 1 end
end
return table.concat(verdicts)
