-- Removes leases that have run out, or that their tier has given up.
--
-- KEYS     as in renew.lua
-- ARGV     the leases, as they are in the registry
--
-- Reply: nil.
--
-- Invariant: a lease that has been renewed since stays.
--#include lib/announce.lua
local registry = redis.call('GET', KEYS[2]) or ''
local size = #registry
for _, lease in ipairs(ARGV) do
  local at = string.find(registry, string.sub(lease, 1, 13), 1, true)
  if at and tonumber(string.sub(registry, at + 17, at + LEASE_SIZE - 1), 10) <= tonumber(string.sub(lease, 18), 10) then
    registry = string.sub(registry, 1, at - 1) .. string.sub(registry, at + LEASE_SIZE)
  end
end
if #registry < size then
  redis.call('UNLINK', KEYS[1]) -- after a delete, a full server lets a script write
  redis.call('SET', KEYS[2], registry)
end
