-- Stores the entries that pass the fence, and registers them under their tags.
--
-- KEYS      see lib/names.lua
-- ARGV[1]   channel
-- ARGV[2]   notice that names the keys
-- ARGV[3]   sweep phase; see lib/written.lua
-- ARGV[4..] see lib/admit.lua; at most 1,000 writes
--
-- Reply: {a '1' or '0' for each write, new memberships, members the sweep
-- examined, and removed}.
--
-- Invariant: as in set.lua, and no value whose ticket is older than a purge of
-- one of its tags is stored.

--#include lib/names.lua
--#include lib/announce.lua
--#include lib/quantum.lua
--#include lib/admit.lua
--#include lib/put.lua

local phase = tonumber(ARGV[3])
local added, written = 0, nil
local writes, verdicts, ended = admit()

if #writes > 0 then announce(head, ARGV[1], ARGV[2]) end
for _, write in ipairs(writes) do
  local grown = {}
  for _, tag in ipairs(write.tags) do
    if call('SADD', shard .. 't:' .. tag, write.key) == 1 then
      grown[#grown + 1] = tag
      if phase + added < QUANTUM then written = tag end
      added = added + 1
    end
  end
  chunked('SADD', shard .. 'tags', grown)
  put(shard .. 'e:' .. write.key, write.entry, write.ttl)
end
chunked('UNLINK', nil, ended)

--#include lib/written.lua
