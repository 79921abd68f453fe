-- Counts the members of tags on one shard, and can drop the dead ones.
--
-- KEYS      see lib/state.lua
-- ARGV[1]   ''
-- ARGV[2]   '1' to drop dead members and to make the registry agree with the
--           sets; otherwise nothing is written
-- ARGV[3]   budget: about how many members to examine, at most 1,000
-- ARGV[4..] tags
--
-- Reply: for each tag, its members and its live members. The latter is -1 if
-- the budget did not reach or a purge is under way; see members.lua.
--
-- Invariant: no live membership is removed.

--#include lib/live_members.lua

local tidy, budget, reply = ARGV[2] == '1', tonumber(ARGV[3]), {}
if tidy then allow_writes_when_full() end
for at = 4, #ARGV do
  local tag = ARGV[at]
  local set = shard .. 't:' .. tag
  local size, detached = call('SCARD', set), call('SCARD', shard .. 'd:' .. tag)
  local lives = size + detached == 0 and 0 or -1
  if size > 0 and size <= budget and detached == 0 then
    local live, dead, left = split_live_and_dead(call('SMEMBERS', set), tag, budget)
    budget = left
    if #live + #dead == size then
      lives = #live
      if tidy and #dead > 0 then call('SREM', set, unpack(dead)) end
    end
  end
  if tidy then
    call(lives == 0 and 'SREM' or 'SADD', shard .. 'tags', tag)
    if lives == 0 then call('ZREM', shard .. 'big', tag) end
  end
  reply[#reply + 1] = size + detached
  reply[#reply + 1] = lives
end
return reply
