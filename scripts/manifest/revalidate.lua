-- Revalidates whole tags, with one field each however many paths they have.
--
-- KEYS, ARGV 1-5  see lib_write.lua
-- ARGV   then each tag, none twice, and its time in ms, or '' for the server's
-- Reply  {build, receipt, the number of pairs that the tags have}
--
-- Invariant: no time moves backwards, and a full server cannot refuse it.
--#include manifest/lib_write.lua
local serverTime = now()

local build = readBuild()
bypassMemoryLimit()
build = build or createBuild(mayBeLost())

local pending, affected, latest = {}, 0, tonumber(build.latest)
for i = 6, #ARGV, 2 do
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

build.latest = digits(latest)
local writes = { 'latest', build.latest }
for field, value in pairs(pending) do
  writes[#writes + 1] = field
  writes[#writes + 1] = value
end
chunked('HSET', state, writes)
return finish(build, affected)
