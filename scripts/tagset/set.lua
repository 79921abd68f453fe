-- Stores entries without a fence, and registers them under their tags.
--
-- KEYS      see lib/names.lua
-- ARGV[1]   channel
-- ARGV[2]   notice that names the keys
-- ARGV[3]   N, the number of entries, at most 1,000
-- ARGV[4]   S, the number of tags that are given once for several entries
-- then      N keys, and N entries
-- then      S times: the tag, a count, and that many keys. A count of 0 stands
--           for all N.
-- then      the other tags, in runs that cover the entries in order. A run is:
--           milliseconds to live or '' for ever, a number of entries, a number
--           of tags, and that many tags for each entry.
--
-- Each tag of an entry must be named once, in either place. The layout keeps the
-- arguments few, because Lua copies and hashes each.
--
-- Reply: the number of new memberships, for which the caller owes a sweep; see
-- sweep.lua.
--
-- Invariant: an entry is in the sets of all its tags before it exists. The
-- first write allocates, so a full server refuses the whole script.

--#include lib/names.lua
--#include lib/announce.lua
--#include lib/chunked.lua
--#include lib/put.lua

local ARGV, count = ARGV, tonumber(ARGV[3])
local sets, entries = shard .. 't:', shard .. 'e:'
local first_key, last_key = 5, 4 + count
local added, grown = 0, {}

announce(head, ARGV[1], ARGV[2])

local at = last_key + count + 1
for _ = 1, tonumber(ARGV[4]) do
  local tag, keys = ARGV[at], tonumber(ARGV[at + 1])
  local from, to = at + 2, at + 1 + keys
  at = to + 1
  if keys == 0 then from, to = first_key, last_key end
  local new = call('SADD', sets .. tag, unpack(ARGV, from, to))
  if new > 0 then added, grown[#grown + 1] = added + new, tag end
end

local next_key = first_key
while next_key <= last_key do
  local ttl, stop, tags = ARGV[at], next_key + tonumber(ARGV[at + 1]), tonumber(ARGV[at + 2])
  at = at + 3
  for k = next_key, stop - 1 do
    local key = ARGV[k]
    for i = at, at + tags - 1 do
      if call('SADD', sets .. ARGV[i], key) == 1 then added, grown[#grown + 1] = added + 1, ARGV[i] end
    end
    put(entries .. key, ARGV[k + count], ttl)
    at = at + tags
  end
  next_key = stop
end

if call('ZSCORE', shard .. 'log', 'leased') then -- see lib/clock.lua
  local leases, prefix = {}, shard .. 'l:'
  for i = 1, count do leases[i] = prefix .. ARGV[first_key + i - 1] end
  call('UNLINK', unpack(leases))
end
chunked('SADD', shard .. 'tags', grown)
return added
