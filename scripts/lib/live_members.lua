--#include lib/header.lua
--#include lib/search_tags.lua

-- split_live_and_dead tells the live members of a tag's set, whose entries exist
-- in this epoch and carry the tag now, from the dead. It reads headers only.
--
-- It stops early when long headers or keys have used up `budget`, which counts
-- ordinary members. Returns the live entries' names in Redis, the dead members,
-- and the budget left; the members examined are the first #live + #dead.
local function split_live_and_dead(members, tag, budget)
  local prefix, needle = shard .. 'e:', '\31' .. tag .. '\31'
  local live, dead = { nil, nil, nil, nil }, {} -- with room for a small set: growing is slow
  -- Lua hashes every byte that it reads, so the first read of an entry is short.
  -- It grows to fit the headers that it meets, up to a point.
  local last_byte = '63'
  for i = 1, #members do
    local name = prefix .. members[i]
    local start = call('GETRANGE', name, '0', last_byte)
    local stop, carries = header_end(start), false
    if stop and stop > 2048 then
      local cost
      carries, cost = search_tags(name, string.byte(start, 2), stop, tag)
      budget = budget - cost
    elseif stop then
      if stop > #start then
        start = call('GETRANGE', name, '0', stop - 1)
        if stop < 240 then last_byte = tostring(stop + 15) end
        budget = budget - 1 - stop / 512
      end
      local _, last = string.find(start, needle, 7, true)
      carries = last ~= nil and last <= stop
    end
    if carries then live[#live + 1] = name else dead[#dead + 1] = members[i] end
    budget = budget - (#name > 512 and #name / 512 or 1)
    if budget <= 0 then break end
  end
  return live, dead, budget
end
