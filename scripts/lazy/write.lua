-- Stores the lazy entries that pass the fence. Each gets the 16-byte stamps of
-- its tags' markers appended, then the stamp of the empty tag's. A staged entry
-- comes with room for them at its end.
--
-- KEYS         see lib/names.lua
-- ARGV, reply  see lib/admit.lua
--
-- Invariant: a marker outlives the entries that depend on it, and a new marker
-- has a stamp that its tag never had. The first write allocates, so a full
-- server refuses the whole script.

--#include lib/names.lua
--#include lib/chunked.lua
--#include lib/admit.lua
--#include lib/outlive.lua

local writes, verdicts, spent = admit()
if not writes then return false end
if #writes == 0 then return finish(verdicts, spent, 0) end

-- With the previous token mixed in, even an unfenced script that is sent twice
-- makes a new stamp after a purge.
local new_stamp = string.sub(redis.sha1hex(announce_writes(writes) .. string.sub(ARGV[2], 1, 16)), 1, 16)

-- The batch's distinct markers, the longest TTL that depends on each, and each
-- tag's index among them.
local markers, ttls, index = {}, {}, {}
for _, write in ipairs(writes) do
  local ttl = write.ttl
  write.tags[#write.tags + 1] = ''
  for _, tag in ipairs(write.tags) do
    local i = index[tag]
    if not i then
      i = #markers + 1
      markers[i], ttls[i], index[tag] = shard .. 'm:' .. tag, ttl, i
    elseif ttls[i] ~= ttl and ttls[i] ~= '' and (ttl == '' or tonumber(ttl) > tonumber(ttls[i])) then
      ttls[i] = ttl
    end
  end
end
local stamps = chunked('MGET', nil, markers)

-- stamps_of joins the stamps of tags, in as many at a time as miniredis allows.
local function stamps_of(tags)
  local joined, parts = '', {}
  for i, tag in ipairs(tags) do
    parts[#parts + 1] = stamps[index[tag]] or new_stamp
    if #parts == 1000 and i < #tags then joined, parts = joined .. table.concat(parts), {} end
  end
  return joined .. table.concat(parts)
end

for _, write in ipairs(writes) do
  local ending = stamps_of(write.tags)
  if write.staged == '' then
    write.entry = write.entry .. ending
  elseif not redis.acl_check_cmd or redis.acl_check_cmd('SETRANGE', write.staged, '0', '') then
    call('SETRANGE', write.staged, call('STRLEN', write.staged) - #ending, ending)
  else
    -- Without the right to SETRANGE, the entry has to pass through Lua after all.
    call('SET', write.staged, call('GETRANGE', write.staged, '0', -#ending - 1) .. ending)
  end
  store(write)
end
for i, marker in ipairs(markers) do
  if stamps[i] then prolong(marker, marker_ttl(ttls[i])) else put(marker, new_stamp, marker_ttl(ttls[i])) end
end
return finish(verdicts, spent, 0)
