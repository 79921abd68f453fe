-- Takes a plain ticket for a key: one that fences a write and makes no one wait.
--
-- KEYS     see lib/names.lua
-- ARGV[1]  a random number from 1 to 2^52
-- ARGV[2]  milliseconds that the ticket lasts
-- ARGV[3]  key
--
-- Reply: the ticket; see lib/ticket.lua.
--
-- Invariant: a holder's lease is not prolonged, so it still lapses if the holder
-- dies. The ticket then ends with it.

--#include lib/names.lua
--#include lib/clock.lua

local now, _, epoch = tick(ARGV[1], true)
local name = shard .. 'l:' .. ARGV[3]
local generation, holder = string.match(call('GET', name) or '', '^(%d+):(%d*)$')
generation = generation or string.format('%.0f', now)
if not holder or holder == '' then call('SET', name, generation .. ':', 'PX', ARGV[2]) end
return string.format('%.0f:%.0f:%s:', now, epoch, generation)
