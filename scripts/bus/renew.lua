-- Registers a tier's lease on one shard, or renews it.
--
-- KEYS[1]  the shard's prefix. It is never a key, so a Cluster does not run the
--          script while the slot is half-moved.
-- KEYS[2]  the shard's registry; see lib/announce.lua
-- ARGV[1]  the lease, as it is in the registry
--
-- Reply: {the head, the number of the renewal that was registered before or 0}.
--
-- Invariant: a renewal that arrives late does not replace a newer one.
--#include lib/announce.lua
local lease = ARGV[1]

redis.call('UNLINK', KEYS[1]) -- after a delete, a full server lets a script write
local registry = read_tiers(KEYS[1])
local at = string.find(registry, string.sub(lease, 1, 13), 1, true) or #registry + 1
local before = tonumber(string.sub(registry, at + 17, at + LEASE_SIZE - 1), 10) or 0
if before < tonumber(string.sub(lease, 18), 10) then
  redis.call('SETRANGE', KEYS[2], at - 1, lease) -- a SET would send replicas every tier's lease
end
return { string.sub(registry, 2, FIRST_LEASE - 1), before }
