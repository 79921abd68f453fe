-- Describes entries without reading their values, and can delete orphans: those
-- that are missing from the set of one of their tags.
--
-- KEYS      see lib/state.lua
-- ARGV[1]   ''
-- ARGV[2]   '1' to delete orphans; otherwise nothing is written
-- ARGV[3..] keys
--
-- Reply: for as many keys as one step allows, and at least one: {length; PTTL; 1 for
-- an orphan; the entry's first bytes, through its header, or '' if this epoch has no
-- such entry}. The caller sends the rest again.
--
-- Invariant: a lost membership is never added back, because a purge may have
-- passed the entry over since.

--#include lib/header.lua

local reply, budget = {}, 1000
for at = 3, #ARGV do
  local key = ARGV[at]
  local name, orphan = shard .. 'e:' .. key, 0
  local start, stop = read_header(name)
  for _, tag in ipairs(stop and tags_of(start, stop) or {}) do
    budget = budget - 1
    if call('SISMEMBER', shard .. 't:' .. tag, key) == 0 and call('SISMEMBER', shard .. 'd:' .. tag, key) == 0 then
      orphan = 1
      break
    end
  end
  reply[#reply + 1] = { call('STRLEN', name), call('PTTL', name), orphan, stop and start or '' }
  if orphan == 1 and ARGV[2] == '1' then call('UNLINK', name) end
  budget = budget - 3
  if budget <= 0 then break end
end
return reply
