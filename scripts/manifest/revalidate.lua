-- Revalidates whole tags, with one field each however many paths they have.
--
-- KEYS, ARGV 1-6  see lib_write.lua
-- ARGV   then each tag, none twice, and its time in ms, or '' for the server's
-- Reply  a receipt, and the number of pairs that the tags have
--
-- Invariant: no time moves backwards, and a full server cannot refuse it.
--#include manifest/lib_write.lua
local serverTime = now()

bypassMemoryLimit()
if not build then createBuild() end

local pending, affected, latest = {}, 0, 0
for i = 7, #ARGV, 2 do
  local tag, time = ARGV[i], ARGV[i + 1] == '' and serverTime or tonumber(ARGV[i + 1])
  latest = math.max(latest, time)
  local value = redis.call('HGET', state, 't:' .. tag)
  if value then
    local before, paths = parseTag(value)
    pending['t:' .. tag] = digits(math.max(before, time)) .. ',' .. digits(paths)
    affected = affected + paths
  else
    local field, digest, floor, occupant, before = unpaired(tag, pending)
    if occupant == digest then
      pending[field] = digits(floor) .. ',' .. digits(math.max(before, time)) .. ',' .. digest
    else
      pending[field] = digits(math.max(floor, before)) .. ',' .. digits(time) .. ',' .. digest
    end
  end
end

raise('latest', latest)
local writes = {}
for field, value in pairs(pending) do
  writes[#writes + 1] = field
  writes[#writes + 1] = value
end
chunked('HSET', state, writes)
return finish(affected)
