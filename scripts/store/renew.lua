-- Prolongs or gives up leases.
--
-- KEYS      see lib/names.lua
-- ARGV[1]   milliseconds that each is to last from now; 0 gives it up
-- ARGV[2..] for each lease: the key, and the ticket. A caller that never got its
--           ticket gives the holder that it sent to lease.lua.
--
-- Reply: 0.
--
-- Invariant: only its holder changes a lease, and one that has ended stays so.

--#include lib/names.lua
--#include lib/ticket.lua

for at = 2, #ARGV, 2 do
  local name, ticket = shard .. 'l:' .. ARGV[at], ARGV[at + 1]
  local lease = call('GET', name)
  if lease and (holds(ticket, lease) or ticket == string.match(lease, ':(%d+)$')) then
    if ARGV[1] == '0' then call('UNLINK', name) else call('PEXPIRE', name, ARGV[1]) end
  end
end
return 0
