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
--#include lib/purge_log.lua
--#include lib/log_members.lua

local time, epoch, now = start_ticket(ARGV[1])
local name = shard .. 'l:' .. ARGV[3]
local generation, holder = string.match(call('GET', name) or '', '^(%d+):(%d*)$')
if generation then
  -- The lease is older than this ticket, so it does not show the fence that the
  -- ticket was issued. Without this member:
  --
  --  1. the ticket is issued at 12:00:05, and the replica does not hear of it;
  --  2. the replica is promoted, with a clock that says 12:00:01;
  --  3. a purge is logged at 12:00:02, and so seems to be before the ticket.
  trim(now, call('ZADD', log, time, ticket_member(time)), ARGV[1])
end
generation = generation or time
if not holder or holder == '' then call('SET', name, generation .. ':', 'PX', ARGV[2]) end
return time .. epoch .. generation .. ':'
