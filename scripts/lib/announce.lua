-- Tells memory tiers of a change. The Go package internal/redis/bus explains the
-- protocol. A script must have made a delete first, so that a full server lets
-- these functions write.
--
-- A shard's registry of tiers is the string key PREFIX..'tiers':
--
--   '2'      the format's version
--   HEAD     16 bytes that identify the latest notice
--
-- and then a lease for each tier:
--
--   ' '
--   SENDER   16 bytes: the 12 of the tier's ID, and 4 that count its failed changes
--   RENEWAL  10 digits: the number of its latest renewal
--
-- The registry exists for as long as the shard does. A missing one has been lost.
--#include lib/server.lua
local FIRST_LEASE, LEASE_SIZE = 18, 27

-- new_registry returns a registry without leases, and a sender that is no tier's.
local function new_registry(prefix)
  local time = redis.call('TIME')
  local unique = redis.sha1hex(prefix .. time[1] .. '.' .. time[2])
  return '2' .. string.sub(unique, 1, 16), '?' .. string.sub(unique, 17, 31)
end

-- start_tiers makes the registry of a new shard.
local function start_tiers(prefix)
  redis.call('SET', prefix .. 'tiers', (new_registry(prefix)), 'NX')
end

-- forget_tiers replaces a registry that may lack tiers, and returns the new one. One
-- lease stands for them all. No one confirms for it, so changes wait until it has
-- run out. A test that empties miniredis is spared that.
local function forget_tiers(prefix)
  local registry, unknown = new_registry(prefix)
  if not is_miniredis() then registry = registry .. ' ' .. unknown .. '0000000000' end
  redis.call('SET', prefix .. 'tiers', registry)
  return registry
end

local function read_tiers(prefix)
  local registry = redis.call('GET', prefix .. 'tiers')
  if registry and string.sub(registry, 1, 1) == '2' and #registry % LEASE_SIZE == FIRST_LEASE - 1 then return registry end
  return forget_tiers(prefix)
end

-- announce publishes a notice from Bus.Encode, if there is a tier other than its
-- sender's or `always` is true. It returns a receipt for Bus.Await, which is '' if
-- there is no such tier.
--
-- The message names the previous head and the new one, so that a tier can prove
-- that it has missed none. A call that is sent twice makes two heads.
local function announce(prefix, channel, notice, always)
  local registry = read_tiers(prefix)
  local alone = #registry < FIRST_LEASE
    or #registry < FIRST_LEASE + LEASE_SIZE and string.sub(registry, FIRST_LEASE + 1, FIRST_LEASE + 16) == string.sub(notice, 1, 16)
  if alone and not always then return '' end

  local previous = string.sub(registry, 2, FIRST_LEASE - 1)
  local head = alone and previous or string.sub(redis.sha1hex(previous .. string.sub(notice, 1, 24)), 1, 16)
  redis.call('PUBLISH', channel, '\2' .. previous .. head .. notice)
  if alone then return '' end
  redis.call('SETRANGE', prefix .. 'tiers', 1, head)
  return '2' .. head .. string.sub(registry, FIRST_LEASE) .. '|' .. prefix
end
