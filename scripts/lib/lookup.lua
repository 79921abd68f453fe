--#include lib/chunked.lua
--#include lib/header.lua

-- A lookup stops after the entry with which it has read BYTES bytes or checked
-- TAGS tags. So it takes about a millisecond more than its heaviest entry.
local BYTES, TAGS = 262144, 1000

-- read_header returns enough of an entry to hold its header, or false for an
-- entry of another format.
local function read_header(name, length)
  local start = call('GETRANGE', name, '0', '255')
  local stop = header_end(start)
  if not stop then return false end
  if stop + 24 <= #start then return start end
  -- Leaving the value out gains nothing if the header is most of the entry.
  return call('GETRANGE', name, '0', 2 * stop > length and -1 or stop + 23)
end

-- read_entries returns the entries of the first names, with false for a miss, and
-- their lengths in Redis. Lua copies and hashes every byte that it reads, so of an
-- entry longer than `longest` it reads only the start.
local function read_entries(names, longest)
  local entries, lengths, bytes, cut = {}, {}, 0, false
  for i = 1, #names do
    local length = redis.pcall('STRLEN', names[i])
    if type(length) ~= 'number' then length = 1 end -- not a string, which MGET takes for a miss
    entries[i], lengths[i] = false, length
    if length > longest then
      entries[i], cut = read_header(names[i], length), true
      length = entries[i] and #entries[i] or 1
    end
    bytes = bytes + length
    if bytes >= BYTES then break end
  end
  if cut then
    for i, length in ipairs(lengths) do
      if length > 0 and length <= longest then entries[i] = call('MGET', names[i])[1] end
    end
  elseif bytes > 0 then
    entries = call('MGET', unpack(names, 1, #lengths))
  end
  return entries, lengths
end

-- drop_unregistered sets to false each entry that is missing from the set of
-- one of its tags, since a purge may have passed it over. Returns how many entries
-- it checked.
local function drop_unregistered(keys, entries)
  local find, sub, sets = string.find, string.sub, shard .. 't:'
  -- A tag of the first entry that comes up again is likely on many, so its set is
  -- asked about all keys at once. `common` has true for it, then the answers.
  local common, room, checked = {}, #entries > 2 and 8 or 0, 0
  for i = 1, #entries do
    local entry, at = entries[i], 7
    local stop = entry and header_end(entry) or 0
    while at < stop do
      local after = find(entry, '\31', at + 1, true) or stop
      local tag = sub(entry, at + 1, after - 1)
      local answers = common[tag]
      if answers == true then
        answers = call('SMISMEMBER', sets .. tag, unpack(keys, 1, #entries))
        common[tag] = answers
      elseif room > 0 then
        common[tag], room = true, room - 1
      end
      checked = checked + 1
      if (answers and answers[i] or call('SISMEMBER', sets .. tag, keys[i])) == 0 then
        entries[i] = false
        break
      end
      at = after
    end
    if checked >= TAGS then return i end
    if at > 7 then room = 0 end
  end
  return #entries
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
-- stamps of its markers. Returns how many entries it checked, and the names of the
-- outdated ones.
local function drop_outdated(names, entries, lengths)
  local outdated, checked = {}, 0
  for i = 1, #entries do
    local entry = entries[i]
    local stop = entry and header_end(entry)
    if stop then
      local stamps = chunked('MGET', nil, markers_of(entry, stop))
      local size = 16 * #stamps
      local current = lengths[i] - size >= stop
      local ending = #entry < lengths[i] and call('GETRANGE', names[i], -size, -1) or entry
      for j = 1, #stamps do
        local last = #ending - size + 16 * j
        current = current and stamps[j] == string.sub(ending, last - 15, last)
      end
      if not current then entries[i], outdated[#outdated + 1] = false, names[i] end
      checked = checked + #stamps
      if checked >= TAGS then return i, outdated end
    end
  end
  return #entries, outdated
end

-- lookup reads as many of the keys as its budget allows, and at least one, under
-- a check: 'none', 'sets' or 'markers'. Of an entry longer than `longest` bytes it
-- reads only the start. Returns, for the keys that it got to, the entries (false
-- for a miss), their lengths and their names in Redis; and the names of outdated
-- lazy entries.
local function lookup(check, longest, keys)
  local names, prefix = {}, shard .. 'e:'
  for i = 1, #keys do names[i] = prefix .. keys[i] end
  local entries, lengths = read_entries(names, longest)
  local count, outdated = #entries, nil
  if check == 'sets' then
    count = drop_unregistered(keys, entries)
  elseif check == 'markers' then
    count, outdated = drop_outdated(names, entries, lengths)
  end
  for i = #entries, count + 1, -1 do entries[i] = nil end
  return entries, lengths, names, outdated
end

-- entry_reply is how a script returns an entry: as nil for a miss, whole, or as
-- {its start, its length}. The client then GETs the entry, and takes it if it has
-- that start and that length.
local function entry_reply(entry, length)
  if entry and #entry < length then return { entry, length } end
  return entry
end
