-- Makes a shard's state, or brings it into line with its server.
--
-- KEYS     see lib/state.lua
-- ARGV[1]  the ID of the state that the caller has judged, or '' for none
-- ARGV[2]  layout
-- ARGV[3]  the epoch to begin, or '' to keep the present one
-- ARGV[4]  the server's run
-- ARGV[5]  its stream of replication
-- ARGV[6]  the highest clock that the caller has seen
-- ARGV[7]  'now' if the server may evict any key, or else a value of EVICTING to clear
-- ARGV[8]  '1' if the shard may have lost changes
--
-- Reply: the new state.
--
-- Invariant: of the callers that have judged one state, only one begins an epoch.

--#include lib/clock.lua
--#include lib/announce.lua

local began, evicting = '0', '0'
if ARGV[1] ~= '' then
  began, evicting = string.match(rest, '^(%d+) %x+ (%d+)')
elseif state == '' then
  epoch, clock, skew, hold, hold_since = ARGV[3], '0', '0', '0', '0'
else
  return redis.error_reply('STALE the shard has a state')
end

allow_writes_when_full()
local replaced = ARGV[1] ~= '' and not string.find(id, ARGV[4], 1, true)
if ARGV[8] == '1' or replaced then
  forget_tiers(shard)
elseif state == '' then
  start_tiers(shard)
end
if ARGV[6] + 0 > clock + 0 then clock = ARGV[6] end
tick(0)
if ARGV[7] == 'now' then
  evicting = clock
elseif ARGV[7] == evicting or ARGV[3] ~= '' then
  evicting = '0'
end
id, rest = '2 ' .. ARGV[2] .. ' ' .. epoch .. ' ' .. ARGV[4] .. ' ', began .. ' ' .. ARGV[5] .. ' ' .. evicting
if ARGV[3] ~= '' then begin_epoch(ARGV[3]) end
return save_state()
