-- Stores the entries that pass the fence, and registers them under their tags.
-- It takes any mix of writes; set.lua and fill.lua are quicker for the usual ones.
--
-- KEYS         see lib/names.lua
-- ARGV, reply  see lib/admit.lua
--
-- Invariant: as in set.lua, and no value whose ticket is older than a purge of
-- one of its tags is stored. A refused write adds no membership, which could make
-- an orphan of that key pass for registered.

--#include lib/names.lua
--#include lib/chunked.lua
--#include lib/admit.lua

local writes, verdicts, spent = admit()
if not writes then return false end
if #writes == 0 then return finish(verdicts, spent, 0) end
announce_writes(writes)

-- One SADD serves all keys of a tag. Most tags have one, which needs no table.
local tags, first_key, all_keys = {}, {}, {}
for _, write in ipairs(writes) do
  for _, tag in ipairs(write.tags) do
    local keys = all_keys[tag]
    if keys then
      keys[#keys + 1] = write.key
    elseif first_key[tag] then
      all_keys[tag] = { first_key[tag], write.key }
    else
      tags[#tags + 1], first_key[tag] = tag, write.key
    end
  end
end

local sets, added = shard .. 't:', 0
for _, tag in ipairs(tags) do
  if all_keys[tag] then
    added = added + call('SADD', sets .. tag, unpack(all_keys[tag]))
  else
    added = added + call('SADD', sets .. tag, first_key[tag])
  end
end
if added > 0 then chunked('SADD', shard .. 'tags', tags) end

for _, write in ipairs(writes) do store(write) end
return finish(verdicts, spent, added)
