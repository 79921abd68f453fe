-- Stores entries without a fence, and registers them under their tags.
--
-- KEYS      see lib/names.lua
-- ARGV[1]   channel
-- ARGV[2]   notice that names the keys
-- ARGV[3]   sweep phase, from 0 to 250
-- ARGV[4]   the number of tags that several of the entries share
-- then      for each of those: the tag, a count, and that many keys
-- then      runs of entries, at most 1,000 entries in all. A run is:
--           milliseconds to live or '' for ever, a number of entries, a number
--           of tags, and for each entry its key, itself, and that many tags.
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

local ARGV = ARGV
local phase, added, written, verdicts = tonumber(ARGV[3]), 0, nil, nil
local grown, grew, leases, leased = {}, 0, {}, 0

announce(head, ARGV[1], ARGV[2])

local at = 5
for _ = 1, tonumber(ARGV[4]) do
  local tag, last = ARGV[at], at + 1 + tonumber(ARGV[at + 1])
  local new = call('SADD', shard .. 't:' .. tag, unpack(ARGV, at + 2, last))
  if new > 0 then
    if phase + added < QUANTUM then written = tag end
    grew, added = grew + 1, added + new
    grown[grew] = tag
  end
  at = last + 1
end

while ARGV[at] do
  local ttl, entries, tags = ARGV[at], tonumber(ARGV[at + 1]), tonumber(ARGV[at + 2])
  at = at + 3
  for _ = 1, entries do
    local key = ARGV[at]
    for i = at + 2, at + 1 + tags do
      if call('SADD', shard .. 't:' .. ARGV[i], key) == 1 then
        if phase + added < QUANTUM then written = ARGV[i] end
        grew, added = grew + 1, added + 1
        grown[grew] = ARGV[i]
      end
    end
    if ttl == '' then
      call('SET', shard .. 'e:' .. key, ARGV[at + 1])
    else
      call('SET', shard .. 'e:' .. key, ARGV[at + 1], 'PX', ttl)
    end
    leased, at = leased + 1, at + 2 + tags
    leases[leased] = shard .. 'l:' .. key
  end
end

call('UNLINK', unpack(leases))
for first = 1, grew, 1000 do
  call('SADD', shard .. 'tags', unpack(grown, first, math.min(first + 999, grew)))
end

--#include lib/written.lua
