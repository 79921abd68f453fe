-- Looks keys up and leases those that are not fresh and that no one is loading.
--
-- KEYS      see lib/names.lua
-- ARGV[1]   check; see lib/lookup.lua
-- ARGV[2]   the length of the longest entry to return whole
-- ARGV[3]   '1' to lease fresh keys too
-- ARGV[4..] for each of at most 1,000 keys: the key, its holder (a random number
--           from 1 to 2^52), and the milliseconds that its lease lasts
--
-- Reply: for as many keys as one step allows, and at least one: the entry, as
-- entry_reply in lib/lookup.lua gives it; its PTTL; a ticket or ''; and the number
-- of another holder or ''. The caller sends the rest again. If none of the keys has
-- an entry or a lease, the reply is only {how many were leased, their tickets up to
-- the holder}.
--
-- Invariant: a key has at most one holder, who gets a ticket again if it asks
-- again, as it does when the reply was lost. The first write allocates, so a full
-- server refuses the lease.

--#include lib/names.lua
--#include lib/clock.lua

local ARGV, count = ARGV, #ARGV / 3 - 1

-- The usual case is worth a short cut: no key has an entry or a lease.
local both = { unpack(ARGV, 1, 2 * count) } -- only for its size
for i = 1, count do
  both[i], both[count + i] = shard .. 'e:' .. ARGV[3 * i + 1], shard .. 'l:' .. ARGV[3 * i + 1]
end
if call('EXISTS', unpack(both)) == 0 then
  local time, epoch = start_ticket(ARGV[5])
  local generation, granted = time .. ':', 0
  -- NX fails only for a key that comes up twice.
  for i = 1, count do
    if not call('SET', both[count + i], generation .. ARGV[3 * i + 2], 'PX', ARGV[3 * i + 3], 'NX') then break end
    granted = i
  end
  return { granted, time .. epoch .. generation }
end

-- These are included only here, so that the usual case does not build their functions.
--#include lib/lookup.lua
--#include lib/fresh.lua

local keys = {}
for i = 1, count do keys[i] = ARGV[3 * i + 1] end
local entries, lengths, names = lookup(ARGV[1], tonumber(ARGV[2]), keys)

local reply, wanted, lease_names = {}, {}, {}
for i = 1, #entries do
  local entry = entries[i]
  local left = entry and call('PTTL', names[i]) or -2
  if not entry or ARGV[3] == '1' or not fresh(entry, left) then
    wanted[#wanted + 1] = i
    lease_names[#wanted] = shard .. 'l:' .. keys[i]
  end
  reply[4 * i - 3], reply[4 * i - 2], reply[4 * i - 1], reply[4 * i] = entry_reply(entry, lengths[i]), left, '', ''
end
if #wanted == 0 then return reply end

-- A key's expiry is a time on the server's clock. If that has stepped back, or a
-- replica with a slower one was promoted, the lease of a dead holder would last
-- longer by as much. So a waiter cuts a lease that dates from the future to its
-- own TTL. At worst a live holder with a longer TTL loses it, and its fill is refused.
local function cut_if_from_future(name, generation, ttl)
  local next_second = (tonumber(call('TIME')[1]) + 1) * 1000000
  if tonumber(generation) > next_second and call('PTTL', name) > tonumber(ttl) then call('PEXPIRE', name, ttl) end
end

local leases, taken, time, epoch = call('MGET', unpack(lease_names)), {}, nil, nil
for j, i in ipairs(wanted) do
  local name, holder, generation, other = lease_names[j], ARGV[3 * i + 2], nil, nil
  local present = taken[name] or leases[j] -- a key may come up twice
  if present then generation, other = string.match(present, '^(%d+):(%d*)$') end
  if other and other ~= '' and other ~= holder then
    reply[4 * i] = other
    cut_if_from_future(name, generation, ARGV[3 * i + 3])
  else
    if not time then time, epoch = start_ticket(holder) end
    local lease = (generation or time) .. ':' .. holder
    call('SET', name, lease, 'PX', ARGV[3 * i + 3])
    -- A second ticket goes back to the lease's start: a replica that has the lease
    -- may lack this script's time.
    taken[name], reply[4 * i - 1] = lease, (other == holder and generation or time) .. epoch .. lease
  end
end
return reply
