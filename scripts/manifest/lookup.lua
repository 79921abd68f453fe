-- Reads paths, each with the fields of its tags.
--
-- KEYS, ARGV 1-4  see lib.lua
-- ARGV   then the paths, without their leading slashes
-- Reply  {{entry, tag's field...}...} and the server's time, with {} for an
--        unknown path. It may cover only the first paths; the caller sends the rest again.
--        The time is 0 on miniredis, whose clock a test sets.
--#include manifest/lib.lua
local found, work = {}, 0
for i = 5, #ARGV do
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
  found[i - 4] = values
  work = work + #values
  if work >= BUDGET then
    break
  end
end
return reply(found, is_miniredis() and 0 or now())
