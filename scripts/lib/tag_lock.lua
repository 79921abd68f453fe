--#include lib/purge_log.lua

-- A purge that takes more than one script locks its tags against fills. The
-- hash `locks` lists the holders of each locked tag as 'purger=deadline ', the
-- latest deadline first. The tag's time in the purge log is that deadline, which
-- is all that the fence reads. A lock that lapses thus counts as a purge.
--
-- A purger that finds a tag locked joins the sorted set h:TAG instead, whose
-- members are listed together as the holder 0. So a lock costs the same however
-- many purge the tag at once.

-- update_holders returns a tag's list with the deadline of `purger` renewed, or
-- without the purger if `deadline` is false; and whether its lock had held.
local function update_holders(tag, list, purger, now, deadline)
  -- `others` has every other live entry of the list, and `named` those but holder 0.
  local others, named, listed, shared = '', '', false, false
  for entry, holder, ends in string.gmatch(list, '((%d+)=(%d+) )') do
    if tonumber(ends) > now then
      if holder == purger then listed = true else others = others .. entry end
      if holder == '0' then shared = true elseif holder ~= purger then named = named .. entry end
    end
  end
  if listed or others == '' then
    return deadline and purger .. '=' .. deadline .. ' ' .. others or others, listed
  end

  local set = shard .. 'h:' .. tag
  if not shared then call('UNLINK', set) end -- any locks in it have lapsed or were lost
  local held = tonumber(call('ZSCORE', set, purger) or '0') > now
  if deadline then
    call('ZADD', set, deadline, purger)
    call('PEXPIRE', set, '60000')
    return '0=' .. deadline .. ' ' .. named, held
  end
  call('ZREM', set, purger)
  return #call('ZRANGEBYSCORE', set, now + 1, '+inf', 'LIMIT', '0', '1') > 0 and others or named, held
end

-- set_lock makes the lock of `purger` on tags last `micros` from now, a minute at
-- most; 0 ends it. `lists` has each tag's present holders, or false. It writes
-- only the lists that are not empty, so a caller that may end a lock deletes them
-- first. Returns whether the purger held every tag until now.
local function set_lock(tags, lists, purger, micros)
  local now, floor = read_clock(purger)
  if floor == now then lists = {} end -- the log was lost, and the locks with it
  local time = string.format('%.0f', now)
  local deadline = micros > 0 and string.format('%.0f', now + micros)
  local scores, fields, held_all = { '-' .. time, 'clock', nil, nil }, {}, true -- with room for one tag

  -- Most tags have no other holder. Those of a batch then have the same list,
  -- `only_mine`, which is parsed once.
  local mine, only_mine = deadline and purger .. '=' .. deadline .. ' ' or '', nil
  for i = 1, #tags do
    local list, after, score = lists[i], mine, deadline or time
    if not list then
      held_all = false
    elseif list ~= only_mine then
      local held
      after, held = update_holders(tags[i], list, purger, now, deadline)
      if held and after == mine and string.sub(list, 1, #purger + 1) == purger .. '=' then only_mine = list end
      score, held_all = deadline or string.match(after, '=(%d+)') or time, held_all and held
    end
    scores[2 * i + 1], scores[2 * i + 2] = score, '#' .. tags[i]
    if after ~= '' then
      local n = #fields
      fields[n + 1], fields[n + 2] = tags[i], after
    end
  end
  local added = call('ZADD', log, unpack(scores))
  if #fields > 0 then call('HSET', locks, unpack(fields)) end
  if deadline then trim(now, floor, added, purger) end
  return held_all
end
