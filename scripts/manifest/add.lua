-- Merges pairs into a build.
--
-- KEYS, ARGV 1-6  see lib_write.lua
-- ARGV   7: the most tags that a path may have
--        then for each path, none twice:
--          the path without its leading slash; '/' if it had one, else '-';
--          'w' if these are all its tags, 'p' if some are known to be missing,
--          else 'm'; the number of tags; then each tag and its time, or 0
-- Reply  a receipt, the paths done, and 1 if the next would have too many tags.
--        The caller sends the rest again.
--
-- Invariant: a path changes atomically, no time moves backwards, and the index
-- holds no pair that the state lacks, so equal counts prove it complete.
--#include manifest/lib_write.lua
local maxTags = tonumber(ARGV[7])

if not build then createBuild() end
local writes, members, gained, grows = {}, {}, {}, false

local function push(list, a, b)
  list[#list + 1] = a
  list[#list + 1] = b
end

local function member(tag, slash, key)
  return #tag .. ',' .. tag .. (slash == '/' and ':/' or ':') .. key
end

local function join(parts)
  local text = ''
  for from = 1, #parts, 1000 do
    text = text .. table.concat(parts, '', from, math.min(from + 999, #parts))
  end
  return text
end

-- merge takes the path whose arguments start at `at`. It returns how many tags
-- the path now has, or nil if that would be too many.
local function merge(at)
  local key, slash, claim = ARGV[at], ARGV[at + 1], ARGV[at + 2]
  local entry = redis.call('HGET', state, 'p:' .. key)
  local tags, times, position = {}, {}, {}
  -- After a loss, a new path may be an old one whose other tags are gone.
  local extent = (claim == 'p' or build.lost ~= 0) and 'p' or 'w'
  if entry then
    extent, slash = string.sub(entry, 1, 1), string.sub(entry, 2, 2)
    tags, times = parsePathEntry(entry)
    for i = 1, #tags do
      position[tags[i]] = i
    end
  end
  local had = #tags
  for i = at + 4, at + 2 + 2 * tonumber(ARGV[at + 3]), 2 do
    local tag, time = ARGV[i], ARGV[i + 1]
    local n = position[tag] or #tags + 1
    if not times[n] or tonumber(time) > tonumber(times[n]) then
      position[tag], tags[n], times[n] = n, tag, time
    end
  end
  if #tags > maxTags then
    return nil
  end

  local parts = { claim == 'w' and 'w' or extent, slash }
  for i = 1, #tags do
    parts[i + 2] = times[i] .. ',' .. #tags[i] .. ',' .. tags[i]
    if i > had then
      gained[tags[i]] = (gained[tags[i]] or 0) + 1
      push(members, '0', member(tags[i], slash, key))
    end
  end
  local merged = join(parts)
  if merged ~= entry then
    push(writes, 'p:' .. key, merged)
    grows = grows or not entry or #tags > had
  end
  return #tags
end

local at, done, work, overflow = 8, 0, 0, 0
while at <= #ARGV and work < BUDGET do
  local size = merge(at)
  if not size then
    overflow = 1
    break
  end
  at, done, work = at + 4 + 2 * tonumber(ARGV[at + 3]), done + 1, work + size
end

for tag, n in pairs(gained) do
  local value, time, paths = redis.call('HGET', state, 't:' .. tag), nil, 0
  if value then
    time, paths = parseTag(value)
  else
    local _, digest, floor, occupant, latest = unpaired(tag, {})
    time = occupant == digest and math.max(floor, latest) or floor
  end
  push(writes, 't:' .. tag, digits(time) .. ',' .. digits(paths + n))
end

if #writes > 0 then
  if not grows then
    bypassMemoryLimit() -- only times have moved
  end
  push(writes, 'pairs', digits(build.pairs + #members / 2))
  chunked('HSET', state, writes)
  chunked('ZADD', index, members)
end
return finish(done, overflow)
