-- Looks keys up and leases those that are not fresh and that no one is loading.
--
-- KEYS      see lib/names.lua
-- ARGV[1]   check; see lib/lookup.lua
-- ARGV[2]   a random number from 1 to 2^52
-- ARGV[3]   milliseconds that a lease lasts
-- ARGV[4]   '1' to lease fresh keys too
-- ARGV[5..] keys, at most 1,000
--
-- Reply: for each key, its entry or nil, its PTTL, a ticket or '', and the
-- number of another holder or ''.
--
-- Invariant: a key has at most one holder. The first write allocates, so a full
-- server refuses the lease.

--#include lib/names.lua
--#include lib/lookup.lua
--#include lib/fresh.lua
--#include lib/clock.lua

local nonce, reply, time, moment = ARGV[2], {}, nil, nil
local entries, keys, names = lookup(ARGV[1], 5)
for i, key in ipairs(keys) do
  local left, ticket, other = entries[i] and call('PTTL', names[i]) or -2, '', ''
  if ARGV[4] == '1' or not fresh(entries[i], left) then
    local name = shard .. 'l:' .. key
    local generation, holder = string.match(call('GET', name) or '', '^(%d+):(%d*)$')
    other = holder or ''
    if other == '' then
      if not moment then
        local now, _, epoch = tick(nonce, true)
        time, moment = string.format('%.0f', now), string.format('%.0f:%.0f:', now, epoch)
      end
      local lease = (generation or time) .. ':' .. nonce
      call('SET', name, lease, 'PX', ARGV[3])
      ticket = moment .. lease
    end
  end
  reply[4 * i - 3], reply[4 * i - 2], reply[4 * i - 1], reply[4 * i] = entries[i], left, ticket, other
end
return reply
