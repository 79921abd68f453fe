-- Reads entries under a check.
--
-- KEYS      see lib/names.lua
-- ARGV[1]   check; see lib/lookup.lua
-- ARGV[2]   the length of the longest entry to return whole
-- ARGV[3]   options: 't' for TTLs; 'r' to delete outdated lazy entries, without
--           which nothing is written
-- ARGV[4..] keys, at most 1,000
--
-- Reply: for as many keys as one step allows, and at least one: each entry, as
-- entry_reply in lib/lookup.lua gives it; then, with 't', each PTTL. The caller
-- sends the rest again.
--
-- Invariant: under 'sets' and 'markers', a lost bookkeeping key causes misses
-- and never a stale hit.

--#include lib/names.lua
--#include lib/lookup.lua

local longest = tonumber(ARGV[2])
local reply, lengths, names, outdated = lookup(ARGV[1], longest, { unpack(ARGV, 4) })
local count, timed = #reply, string.find(ARGV[3], 't', 1, true)
for i = 1, count do
  if timed then reply[count + i] = reply[i] and call('PTTL', names[i]) or -2 end
  if lengths[i] > longest then reply[i] = entry_reply(reply[i], lengths[i]) end
end
if outdated and #outdated > 0 and string.find(ARGV[3], 'r', 1, true) then
  redis.pcall('UNLINK', unpack(outdated)) -- a read must not fail for this
end
return reply
