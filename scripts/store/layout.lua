-- Takes a shard out of an outdated layout.
--
-- KEYS     see lib/state.lua
-- ARGV[1]  the state's ID through that layout
-- ARGV[2]  the new layout, or '' if that does not have the shard
--
-- Reply: 0.
--
-- Invariant: the shard refuses every caller that has the old layout from now on, and
-- none of its entries is read again.

--#include lib/clock.lua

allow_writes_when_full()
if ARGV[2] == '' then
  call('UNLINK', KEYS[2], log, shard .. 'record', shard .. 'big', shard .. 'credit')
else
  id = '2 ' .. ARGV[2] .. ' ' .. string.sub(id, #ARGV[1] + 1)
  tick(0)
  begin_epoch()
  save_state()
end
return 0
