-- Prolongs or gives up leases.
--
-- KEYS      see lib/names.lua
-- ARGV[1]   milliseconds that each is to last from now; 0 gives it up
-- ARGV[2..] for each lease: key, ticket
--
-- Reply: 0.
--
-- Invariant: only its holder changes a lease, and one that has ended stays so.

--#include lib/names.lua
--#include lib/ticket.lua

for at = 2, #ARGV, 2 do
  local name = shard .. 'l:' .. ARGV[at]
  local lease = call('GET', name)
  if lease and holds(ARGV[at + 1], lease) then
    if ARGV[1] == '0' then call('UNLINK', name) else call('PEXPIRE', name, ARGV[1]) end
  end
end
return 0
