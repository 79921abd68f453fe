--#include lib/chunked.lua
--#include lib/header.lua

-- drop_unregistered sets to false each entry that is missing from the set of
-- one of its tags. Such an entry may have been passed over by a purge.
local function drop_unregistered(keys, entries)
  local find, sub, sets = string.find, string.sub, shard .. 't:'
  -- A tag of the first entry that comes up again is likely on many, so its set is
  -- asked about all keys at once. `common` has true for it, then the answers.
  local common, room = {}, #keys > 2 and 8 or 0
  for i = 1, #keys do
    local entry, at = entries[i], 7
    local stop = entry and header_end(entry) or 0
    while at < stop do
      local after = find(entry, '\31', at + 1, true) or stop
      local tag = sub(entry, at + 1, after - 1)
      local answers = common[tag]
      if answers == true then
        answers = call('SMISMEMBER', sets .. tag, unpack(keys))
        common[tag] = answers
      elseif room > 0 then
        common[tag], room = true, room - 1
      end
      if (answers and answers[i] or call('SISMEMBER', sets .. tag, keys[i])) == 0 then
        entries[i] = false
        break
      end
      at = after
    end
    if at > 7 then room = 0 end
  end
end

-- markers_of names the markers of a lazy entry. The last one, of the empty tag,
-- belongs to every entry.
local function markers_of(entry, stop)
  local markers, prefix = tags_of(entry, stop), shard .. 'm:'
  for i = 1, #markers do markers[i] = prefix .. markers[i] end
  markers[#markers + 1] = prefix
  return markers
end

-- drop_outdated sets to false each lazy entry that does not end in the present
-- stamps of its markers, cuts the stamps off the others, and returns the names
-- of the first kind.
local function drop_outdated(names, entries)
  local outdated = {}
  for i = 1, #names do
    local entry = entries[i]
    local stop = entry and header_end(entry)
    if stop then
      local stamps = chunked('MGET', nil, markers_of(entry, stop))
      local length = #entry - 16 * #stamps
      local current = length >= stop
      for j = 1, #stamps do
        current = current and stamps[j] == string.sub(entry, length + 16 * j - 15, length + 16 * j)
      end
      entries[i] = current and string.sub(entry, 1, length)
      if not current then outdated[#outdated + 1] = names[i] end
    end
  end
  return outdated
end

-- lookup reads the keys ARGV[first..] under a check: 'none', 'sets' or
-- 'markers'. It returns their entries (false for a miss), the keys, their names
-- in Redis, and the names of outdated lazy entries.
local function lookup(check, first)
  local keys, names, prefix = { unpack(ARGV, first) }, {}, shard .. 'e:'
  for i = 1, #keys do names[i] = prefix .. keys[i] end
  local entries, outdated = call('MGET', unpack(names)), nil
  if check == 'sets' then
    drop_unregistered(keys, entries)
  elseif check == 'markers' then
    outdated = drop_outdated(names, entries)
  end
  return entries, keys, names, outdated
end

