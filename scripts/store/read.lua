-- Reads entries under a check.
--
-- KEYS      see lib/names.lua
-- ARGV[1]   check; see lib/lookup.lua
-- ARGV[2]   options: 't' for TTLs; 'r' to delete outdated lazy entries, without
--           which nothing is written
-- ARGV[3..] keys, at most 1,000
--
-- Reply: each key's entry or nil; then, with 't', each key's PTTL.
--
-- Invariant: under 'sets' and 'markers', a lost bookkeeping key causes misses
-- and never a stale hit.

--#include lib/names.lua
--#include lib/lookup.lua

local entries, _, names, outdated = lookup(ARGV[1], 3)
if string.find(ARGV[2], 't', 1, true) then
  for i = 1, #names do entries[#names + i] = entries[i] and call('PTTL', names[i]) or -2 end
end
if outdated and #outdated > 0 and string.find(ARGV[2], 'r', 1, true) then
  redis.pcall('UNLINK', unpack(outdated)) -- a read must not fail for this
end
return entries
