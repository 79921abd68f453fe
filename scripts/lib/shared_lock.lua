-- A tag with a shared lock has a field in the hash `closed`. That lists the holders as
-- 'purger=deadline ', the latest deadline first, and the tag's time in the purge log
-- is that deadline.
--
-- A purger that finds a tag listed joins the sorted set h:TAG instead, whose members
-- are listed together as the holder 0. So a lock costs the same however many purge the
-- tag at once.

-- update_holders returns a tag's list with the deadline of `purger` renewed, or
-- without the purger if `deadline` is false; and whether its lock had held.
local function update_holders(tag, list, purger, now, deadline)
  -- `others` has every other live entry of the list, and `named` those but holder 0.
  local others, named, listed, has_set = '', '', false, false
  for entry, holder, ends in string.gmatch(list, '((%d+)=(%d+) )') do
    if tonumber(ends) > now then
      if holder == purger then listed = true else others = others .. entry end
      if holder == '0' then has_set = true elseif holder ~= purger then named = named .. entry end
    end
  end
  if listed or others == '' then
    return deadline and purger .. '=' .. deadline .. ' ' .. others or others, listed
  end

  local set = shard .. 'h:' .. tag
  if not has_set then call('UNLINK', set) end -- any locks in it have lapsed or were lost
  local held = tonumber(call('ZSCORE', set, purger) or '0') > now
  if deadline then
    call('ZADD', set, deadline, purger)
    call('PEXPIRE', set, '60000')
    return '0=' .. deadline .. ' ' .. named, held
  end
  call('ZREM', set, purger)
  return #call('ZRANGEBYSCORE', set, now + 1, '+inf', 'LIMIT', '0', '1') > 0 and others or named, held
end

-- share_sole_lock turns the sole lock that ends at `deadline`, if there is one, into a
-- shared lock.
local function share_sole_lock(deadline)
  local members, fields = call('ZRANGEBYSCORE', log, deadline, deadline), {}
  local purger = string.match(members[#members] or '', '^p\31(%d+)$') -- it sorts after the tags
  if not purger then return end
  local list = string.format('%s=%.0f ', purger, deadline)
  for i = 1, #members - 1 do fields[2 * i - 1], fields[2 * i] = string.sub(members[i], 2), list end
  if #fields > 0 then call('HSET', locks, unpack(fields)) end
  call('ZREM', log, members[#members])
end

-- set_shared_lock updates the tags' lists for set_lock. `deadlines` has that of each tag
-- that is locked, and `deadline` is false to end the lock. It returns the arguments of
-- a ZADD for the tags, and whether the purger held them all.
local function set_shared_lock(tags, deadlines, purger, now, time, deadline)
  local lists, seen = call('HMGET', locks, unpack(tags)), {}
  for i, ends in pairs(deadlines) do
    if not seen[ends] and tonumber(string.match(lists[i] or '', '=(%d+)') or '0') ~= ends then
      seen[ends] = true
      share_sole_lock(ends)
    end
  end
  if next(seen) then lists = call('HMGET', locks, unpack(tags)) end

  local scores, fields, held_all = {}, {}, true
  for i, tag in ipairs(tags) do
    local list, held = update_holders(tag, lists[i] or '', purger, now, deadline)
    held_all = held_all and held
    scores[2 * i - 1], scores[2 * i] = string.match(list, '=(%d+)') or time, '#' .. tag
    if list ~= '' then
      local n = #fields
      fields[n + 1], fields[n + 2] = tag, list
    end
  end
  if not deadline then call('HDEL', locks, unpack(tags)) end
  if #fields > 0 then call('HSET', locks, unpack(fields)) end
  return scores, held_all
end
