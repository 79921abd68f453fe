-- Stores the lazy entries that pass the fence. Each gets the 16-byte stamps of
-- its tags' markers appended, then the stamp of the empty tag's.
--
-- KEYS      see lib/names.lua
-- ARGV[1]   channel
-- ARGV[2]   notice that names the keys
-- ARGV[3]   unused
-- ARGV[4..] see lib/admit.lua; at most 1,000 writes
--
-- Reply: {a '1' or '0' for each write, 0, 0, 0}.
--
-- Invariant: a marker outlives the entries that depend on it, and a new marker
-- has a stamp that its tag never had. The first write allocates, so a full
-- server refuses the whole script.

--#include lib/names.lua
--#include lib/announce.lua
--#include lib/admit.lua
--#include lib/outlive.lua
--#include lib/put.lua

local writes, verdicts, ended = admit()
if #writes > 0 then
  -- With the previous token mixed in, even a script that is sent twice makes a
  -- new stamp after a purge.
  local previous = announce(head, ARGV[1], ARGV[2])
  local new = string.sub(redis.sha1hex(previous .. string.sub(ARGV[2], 1, 16)), 1, 16)
  local known, lasts = {}, {}
  for _, write in ipairs(writes) do
    local ttl, parts, joined = marker_ttl(write.ttl), {}, write.entry
    write.tags[#write.tags + 1] = ''
    for i, tag in ipairs(write.tags) do
      if lasts[tag] ~= ttl then
        local marker = shard .. 'm:' .. tag
        known[tag], lasts[tag] = call('GET', marker), ttl
        if known[tag] then
          prolong(marker, ttl)
        else
          known[tag] = new
          put(marker, new, ttl)
        end
      end
      parts[#parts + 1] = known[tag]
      if #parts == 1000 or i == #write.tags then joined, parts = joined .. table.concat(parts), {} end
    end
    put(shard .. 'e:' .. write.key, joined, write.ttl)
  end
end
chunked('UNLINK', nil, ended)
return { verdicts, 0, 0, 0 }
