-- Checks that no purge can have passed entries over. It reads only their headers; an
-- MGET that follows on the same connection gets them, or later ones.
--
-- KEYS      see lib/state.lua
-- ARGV[1]   ''
-- ARGV[2]   'sets': an entry must be in the set of each of its tags.
--           'markers': it must end in the present stamps of their markers.
--           'reclaim': the same, and one that does not is deleted.
-- ARGV[3..] keys, at most 1,000
--
-- Reply: '1' for each key that passes and '0' for each other, until 1,000 tags have been
-- checked. The caller sends the rest again.
--
-- Invariant: a lost set or marker causes misses, and never a stale hit.

--#include lib/header.lua
--#include lib/chunked.lua

local passed, budget, entries = {}, 1000, shard .. 'e:'

-- A tag that comes up again is likely on many entries, so its set is then asked about
-- all keys at once. `members` has true for a tag that was seen once, and then the answers.
local members, room = {}, 4
local function registered(i, tags)
  for _, tag in ipairs(tags) do
    local answers = members[tag]
    if answers == true and room > 0 then
      answers, room = call('SMISMEMBER', shard .. 't:' .. tag, unpack(ARGV, 3)), room - 1
    end
    if i == 1 or answers then members[tag] = answers or true end
    if (type(answers) == 'table' and answers[i] or call('SISMEMBER', shard .. 't:' .. tag, ARGV[i + 2])) == 0 then return false end
  end
  return true
end

local function stamped(name, start, markers)
  if string.byte(start, 1) == 1 then markers[#markers + 1] = '' end -- a marker that all entries of version 1 share
  if #markers == 0 then return true end
  for j = 1, #markers do markers[j] = shard .. 'm:' .. markers[j] end
  local stamps, ending = chunked('MGET', nil, markers), call('GETRANGE', name, -16 * #markers, -1)
  for j = 1, #stamps do
    if stamps[j] ~= string.sub(ending, 16 * j - 15, 16 * j) then
      if ARGV[2] == 'reclaim' then redis.pcall('UNLINK', name) end -- a read must not fail for this
      return false
    end
  end
  return true
end

for i = 1, #ARGV - 2 do
  local name = entries .. ARGV[i + 2]
  local readable, start, stop = pcall(read_header, name) -- MGET takes a key of another type for a miss
  local good = readable and stop
  if good then
    local tags = tags_of(start, stop)
    budget = budget - #tags
    if ARGV[2] == 'sets' then good = registered(i, tags) else good = stamped(name, start, tags) end
  end
  passed[i] = good and '1' or '0'
  if budget <= 0 then break end
end
return table.concat(passed)
