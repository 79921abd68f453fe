-- Reads paths, each with the fields of its tags. Writes nothing.
--
-- KEYS, ARGV 1-2  see lib.lua
-- ARGV   then the paths, without their leading slashes
-- Reply  {build, {{entry, tag's field...}...}, the server's time}, with {} for an
--        unknown path. It may cover only the first paths; the caller sends the rest again.
--        The time is 0 on miniredis, whose clock a test sets.
--#include manifest/lib.lua
local build = readBuild()
local found, work = {}, 0
for i = 3, #ARGV do
  local entry = redis.call('HGET', state, 'p:' .. ARGV[i])
  local values = {}
  if entry then
    local fields = parsePathEntry(entry)
    for j = 1, #fields do
      fields[j] = 't:' .. fields[j]
    end
    values = chunked('HMGET', state, fields)
    table.insert(values, 1, entry)
  end
  found[i - 2] = values
  work = work + #values
  if work >= BUDGET then
    break
  end
end
return { describe(build), found, is_miniredis() and 0 or now() }
