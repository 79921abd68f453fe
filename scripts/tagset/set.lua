-- Stores entries without a fence, and registers them under their tags.
--
-- KEYS      see lib/names.lua
-- ARGV[1]   channel
-- ARGV[2]   notice that names the keys
-- ARGV[3]   sweep phase, from 0 to 250
-- ARGV[4]   n, the number of entries, at most 1,000
-- then      for each entry: key, entry, milliseconds to live or '' for ever
-- then      for each tag: the tag, a count, and that many keys
--
-- Reply: {'', new memberships, members the sweep examined, and removed}.
--
-- Invariant: an entry is in the sets of all its tags before it exists. The
-- first write allocates, so a full server refuses the whole script.

--#include lib/names.lua
--#include lib/announce.lua
--#include lib/chunked.lua
--#include lib/put.lua

local ARGV, QUANTUM = ARGV, 251
local phase, groups = tonumber(ARGV[3]), 5 + 3 * tonumber(ARGV[4])
local added, written, verdicts = 0, nil, ''

announce(head, ARGV[1], ARGV[2])

local sets, grown, at = shard .. 't:', {}, groups
while at < #ARGV do
  local tag, last = ARGV[at], at + 1 + tonumber(ARGV[at + 1])
  local new = call('SADD', sets .. tag, unpack(ARGV, at + 2, last))
  if new > 0 then
    grown[#grown + 1] = tag
    if phase + added < QUANTUM then written = tag end
    added = added + new
  end
  at = last + 1
end
chunked('SADD', shard .. 'tags', grown)

local entries, lease, leases = shard .. 'e:', shard .. 'l:', {}
for i = 5, groups - 1, 3 do
  put(entries .. ARGV[i], ARGV[i + 1], ARGV[i + 2])
  leases[#leases + 1] = lease .. ARGV[i]
end
call('UNLINK', unpack(leases))

--#include lib/written.lua
