-- Gives a fresh entry a new TTL. Its grace stays as it is.
--
-- KEYS     see lib/names.lua
-- ARGV[1]  channel
-- ARGV[2]  notice that names the key
-- ARGV[3]  check; see lib/lookup.lua
-- ARGV[4]  milliseconds to live, or '' for ever
-- ARGV[5]  key
--
-- Reply: 1, or 0 if a read would miss.
--
-- Invariant: the entry stays purgeable. Tag sets never expire, and markers are
-- prolonged first.

--#include lib/names.lua
--#include lib/overdraft.lua
--#include lib/announce.lua
--#include lib/lookup.lua
--#include lib/fresh.lua
--#include lib/outlive.lua

local entries, _, names = lookup(ARGV[3], 256, { ARGV[5] }) -- the header is enough
local entry, name, ttl = entries[1], names[1], ARGV[4]
local found, grace = fresh(entry, call('PTTL', name))
if not found or string.byte(entry, 2) % 2 == 1 then return 0 end -- flag 1 records an absence

if ttl ~= '' then ttl = string.format('%.0f', tonumber(ttl) + grace) end
announce(head, ARGV[1], ARGV[2])
if ARGV[3] == 'markers' then
  for _, marker in ipairs(markers_of(entry, header_end(entry))) do prolong(marker, marker_ttl(ttl)) end
end
-- On miniredis, the key can expire within this script, by its old TTL or its new.
if ttl ~= '' then return call('PEXPIRE', name, ttl) end
call('PERSIST', name)
return call('EXISTS', name)
