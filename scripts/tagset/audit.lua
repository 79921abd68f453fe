-- Describes entries without reading their values, and can delete orphans: those
-- that are missing from the set of one of their tags.
--
-- KEYS      see lib/names.lua
-- ARGV[1]   '1' to delete orphans; otherwise nothing is written
-- ARGV[2..] keys
--
-- Reply: for as many keys as one step allows, and at least one: {length, or 0 if
-- there is no entry; PTTL; 1 for an orphan; the entry's first bytes, through its
-- header}. The caller sends the rest again.
--
-- Invariant: a lost membership is never added back, because a purge may have
-- passed the entry over since.

--#include lib/names.lua
--#include lib/header.lua

local reply, budget = {}, 1000
for at = 2, #ARGV do
  local key = ARGV[at]
  local name = shard .. 'e:' .. key
  local start, orphan = call('GETRANGE', name, '0', '127'), 0
  local stop = header_end(start)
  if stop then
    if stop + 24 > 128 then start = call('GETRANGE', name, '0', stop + 23) end
    for _, tag in ipairs(tags_of(start, stop)) do
      budget = budget - 1
      if call('SISMEMBER', shard .. 't:' .. tag, key) == 0 and call('SISMEMBER', shard .. 'd:' .. tag, key) == 0 then
        orphan = 1
        break
      end
    end
  end
  reply[#reply + 1] = { call('STRLEN', name), call('PTTL', name), orphan, start }
  if orphan == 1 and ARGV[1] == '1' then call('UNLINK', name) end
  budget = budget - 3
  if budget <= 0 then break end
end
return reply
