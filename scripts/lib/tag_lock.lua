--#include lib/purge_log.lua
--#include lib/shared_lock.lua

-- A purge that takes more than one script locks its tags against fills. A locked
-- tag's time in the purge log is the lock's deadline, which is all that the fence
-- reads. A lock that lapses thus counts as a purge.
--
-- Most purgers are the only ones to hold their tags. Such a sole lock is one more
-- member of the log, which names the purger and has the same deadline as the tags. No
-- two locks have one deadline, so the lock has held if all its members still have it.
-- Otherwise see lib/shared_lock.lua.

-- find_locks returns the deadline of each of the tags that is locked, or nil if none is.
local function find_locks(tags, now, time)
  if not call('ZRANGEBYSCORE', log, '(' .. time, '+inf', 'LIMIT', '0', '1')[1] then return nil end
  local members, deadlines = {}, nil
  for i = 1, #tags do members[i] = '#' .. tags[i] end
  for i, score in ipairs(call('ZMSCORE', log, unpack(members))) do
    if score and tonumber(score) > now then
      deadlines = deadlines or {}
      deadlines[i] = tonumber(score)
    end
  end
  return deadlines
end

-- set_lock makes the lock of `purger` on tags last `micros` from now, a minute at
-- most; 0 ends it. Returns whether the purger held every tag until now.
local function set_lock(tags, purger, micros)
  local member = 'p\31' .. purger
  local now, time, own = read_clock(purger, member)
  local deadline = micros > 0 and string.format('%.0f', now + micros)
  local held = own and own + 0 > now and #call('ZRANGEBYSCORE', log, own, own) == #tags + 1
  local deadlines = not held and find_locks(tags, now, time)

  local scores
  if deadlines then
    scores, held = set_shared_lock(tags, deadlines, purger, now, time, deadline)
  else
    scores = scored('#', tags, deadline or time)
  end
  local added
  if deadline and not deadlines then
    added = call('ZADD', log, '-' .. time, 'clock', deadline, member, unpack(scores))
  else
    added = call('ZADD', log, '-' .. time, 'clock', unpack(scores))
    if own then call('ZREM', log, member) end
  end
  if deadline then trim(now, added, purger) end
  return held
end
