--#include lib/purge_log.lua
--#include lib/shared_lock.lua

-- A purge that takes more than one script locks its tags against fills. A locked
-- tag's time in the purge log is the lock's deadline, which is all that the fence
-- reads. A lock that lapses thus counts as a purge.
--
-- A lock has one of two forms. A shared lock lists its holders for each tag; see
-- lib/shared_lock.lua. A sole lock, on tags that no one else holds, costs about half
-- as much. It is one more member of the log, which names the purger and has the same
-- deadline as the tags. All locks are equally long, so no two have one deadline, and
-- it has held if all its members still have that score.
--
-- A purger that meets a sole lock makes it shared. One of the first release overwrites
-- it instead, and its holder then starts over with a shared one.

-- more_locked_than reports whether the log has over `count` members later than `time`.
local function more_locked_than(count, time)
  return #call('ZRANGEBYSCORE', log, '(' .. time, '+inf', 'LIMIT', count, '1') > 0
end

-- find_locks returns the deadlines of the tags that are locked, by their index.
local function find_locks(tags, now)
  local members, deadlines = {}, {}
  for i = 1, #tags do members[i] = '#' .. tags[i] end
  for i, score in ipairs(call('ZMSCORE', log, unpack(members))) do
    if score and tonumber(score) > now then deadlines[i] = tonumber(score) end
  end
  return deadlines
end

-- set_lock makes the lock of `purger` on tags last `micros` from now; 0 ends it. `sole`
-- asks for a sole lock, if one can be had. Returns whether the purger already held
-- every tag, so false for a lock that it has just taken.
local function set_lock(tags, purger, micros, sole)
  local member = 'p\31' .. purger
  local now, time, sole_deadline = read_clock(purger, member)
  local deadline = micros > 0 and string.format('%.0f', now + micros)

  if not deadline and sole_deadline and sole_deadline + 0 > now
      and #call('ZRANGEBYSCORE', log, sole_deadline, sole_deadline) == #tags + 1 then
    call('ZREM', log, member)
    call('ZADD', log, '-' .. time, 'clock', unpack(scored('#', tags, time)))
    return true
  end

  local any_locked = more_locked_than('0', time)
  local deadlines = any_locked and find_locks(tags, now) or {}
  -- One script may have to make all sole locks shared, so they must stay few.
  if sole and not next(deadlines) and not (any_locked and more_locked_than('1000', time)) then
    trim(now, call('ZADD', log, '-' .. time, 'clock', deadline, member, unpack(scored('#', tags, deadline))), purger)
    return false
  end
  local scores, held = set_shared_lock(tags, deadlines, purger, now, time, deadline)
  trim(now, call('ZADD', log, '-' .. time, 'clock', unpack(scores)), purger)
  return held
end
