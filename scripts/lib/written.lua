-- The end of the tag-set write scripts. They set `added` (new memberships),
-- `written` (the tag of the one that completed a quantum, or nil) and
-- `verdicts` (nil if there is no fence).
--
-- Each QUANTUM of new memberships pays for one sweep. The caller keeps count in
-- `phase`, from 0 to QUANTUM - 1, and starts it at random, so a process that
-- writes once and exits pays its share on average. After a sweep that found
-- nothing, it may count from below 0.
local examined, removed = 0, 0
if phase + added >= QUANTUM then
  --#include lib/sweep.lua
  examined, removed = sweep(math.floor((phase + added) / QUANTUM) * QUANTUM * 4, written)
elseif not verdicts then
  return added
end
return { verdicts or '', added, examined, removed }
