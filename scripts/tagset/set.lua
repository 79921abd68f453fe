-- Stores entries without a fence, and registers them under their tags.
--
-- KEYS      see lib/names.lua
-- ARGV[1]   channel
-- ARGV[2]   notice that names the keys
-- ARGV[3]   sweep phase; see lib/written.lua
-- ARGV[4]   N, the number of entries, at most 1,000
-- ARGV[5]   S, the number of tags that are given once for several entries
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
-- Reply: the number of new memberships; or, if it swept, {'', that number,
-- members the sweep examined, and removed}.
--
-- Invariant: an entry is in the sets of all its tags before it exists. The
-- first write allocates, so a full server refuses the whole script.

--#include lib/names.lua
--#include lib/announce.lua
--#include lib/quantum.lua

local ARGV, count = ARGV, tonumber(ARGV[4])
local phase, added, written, verdicts = tonumber(ARGV[3]), 0, nil, nil
local sets, entries = shard .. 't:', shard .. 'e:'
local first_key, last_key = 6, 5 + count

announce(head, ARGV[1], ARGV[2])

-- Growing a table is slow, so lists take the place of arguments that have been
-- used: here the tags whose sets grew, and at the end the names of the leases.
local at = last_key + count + 1
local first_grown, last_grown = at, at - 1

for _ = 1, tonumber(ARGV[5]) do
  local tag, keys = ARGV[at], tonumber(ARGV[at + 1])
  local from, to = at + 2, at + 1 + keys
  at = to + 1
  if keys == 0 then from, to = first_key, last_key end
  local new = call('SADD', sets .. tag, unpack(ARGV, from, to))
  if new > 0 then
    if phase + added < QUANTUM then written = tag end
    added, last_grown = added + new, last_grown + 1
    ARGV[last_grown] = tag
  end
end

local next_key = first_key
while next_key <= last_key do
  local ttl, stop, tags = ARGV[at], next_key + tonumber(ARGV[at + 1]), tonumber(ARGV[at + 2])
  at = at + 3
  for k = next_key, stop - 1 do
    local key = ARGV[k]
    for i = at, at + tags - 1 do
      local tag = ARGV[i]
      if call('SADD', sets .. tag, key) == 1 then
        if phase + added < QUANTUM then written = tag end
        added, last_grown = added + 1, last_grown + 1
        ARGV[last_grown] = tag
      end
    end
    if ttl == '' then
      call('SET', entries .. key, ARGV[k + count])
    else
      call('SET', entries .. key, ARGV[k + count], 'PX', ttl)
    end
    at = at + tags
  end
  next_key = stop
end

if call('ZSCORE', shard .. 'log', 'leased') then -- see lib/clock.lua
  local leases = shard .. 'l:'
  for k = first_key, last_key do ARGV[k] = leases .. ARGV[k] end
  call('UNLINK', unpack(ARGV, first_key, last_key))
end
for from = first_grown, last_grown, 1000 do
  call('SADD', shard .. 'tags', unpack(ARGV, from, math.min(from + 999, last_grown)))
end

--#include lib/written.lua
