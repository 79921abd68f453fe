-- The lazy store's part of store/write.lua: each admitted entry gets the 16-byte stamps
-- of its tags' markers at its end. A staged entry comes with room for them.
--
-- A marker outlives the entries that depend on it, and a new one has a stamp that its
-- tag never had.

-- The distinct markers, the longest TTL that depends on each, and each tag's index.
local markers, ttls, index = {}, {}, {}
for _, i in ipairs(admitted) do
  local ttl = tonumber(ARGV[4 * i + 5]) or math.huge
  for _, tag in ipairs(tags[i]) do
    local j = index[tag] or #markers + 1
    markers[j], ttls[j], index[tag] = markers[j] or shard .. 'm:' .. tag, math.max(ttls[j] or 0, ttl), j
  end
end

local stamps, new_stamp = chunked('MGET', nil, markers), string.sub(redis.sha1hex(ARGV[2] .. clock), 1, 16)
-- A full server judges a script by its first write, and would let PEXPIRE pass. This
-- one changes nothing.
if stamps[1] then call('SET', shard, '', 'XX') end
for j, marker in ipairs(markers) do
  local ttl = ttls[j] < math.huge and text(ttls[j] + 1000) or ''
  if not stamps[j] then
    put(marker, new_stamp, ttl)
  elseif ttl == '' then
    call('PERSIST', marker)
  elseif call('PTTL', marker) >= 0 then
    call('PEXPIRE', marker, ttl, 'GT')
  end
end

for _, i in ipairs(admitted) do
  local ending, parts = '', {}
  for _, tag in ipairs(tags[i]) do
    parts[#parts + 1] = stamps[index[tag]] or new_stamp
    if #parts == 1000 then ending, parts = ending .. table.concat(parts), {} end -- as many as miniredis joins
  end
  ending = ending .. table.concat(parts)
  if not staged[i] then
    ARGV[4 * i + 4] = ARGV[4 * i + 4] .. ending
  elseif ending ~= '' then
    call('SETRANGE', staged[i], call('STRLEN', staged[i]) - #ending, ending)
  end
end
