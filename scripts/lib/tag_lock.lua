--#include lib/purge_log.lua

-- A purge that takes more than one script locks its tags against fills. The
-- hash `locks` lists the holders of each locked tag as 'purger=deadline ', the
-- latest deadline first. The tag's time in the purge log is that deadline, which
-- is all that the fence reads. A lock that lapses thus counts as a purge.

-- without_holder returns a list without `purger` and without the holders whose
-- locks have lapsed, and whether the purger's own still held. A list can have
-- hundreds of holders, so it is parsed only if its last one has lapsed.
local function without_holder(list, purger, now)
  if tonumber(string.match(list, '=(%d+) $', -20) or '0') <= now then
    list = string.gsub(list, '%d+=(%d+) ', function(deadline) return tonumber(deadline) <= now and '' end)
  end
  local at = 0
  repeat
    at = string.find(list, purger .. '=', at + 1, true)
    if not at then return list, false end
  until at == 1 or string.byte(list, at - 1) == 32
  return string.sub(list, 1, at - 1) .. string.sub(list, string.find(list, ' ', at, true) + 1), true
end

-- set_lock makes the lock of `purger` on tags last `micros` from now; 0 ends it.
-- `lists` has each tag's present holders, or false. It writes only the lists that
-- are not empty, so a caller that may end a lock deletes them first. Returns
-- whether the purger held every tag until now.
local function set_lock(tags, lists, purger, micros)
  local now, floor = read_clock(purger)
  if floor == now then lists = {} end -- the log was lost, and the locks with it
  local time = string.format('%.0f', now)
  local deadline = micros > 0 and string.format('%.0f', now + micros)
  local scores, fields, held_all = { '-' .. time, 'clock' }, {}, true

  -- Tags that were locked together have the same list, which is worked out once.
  local before, after, score
  for i = 1, #tags do
    local list = lists[i] or ''
    if list ~= before then
      local held = false
      before, after = list, ''
      if list ~= '' then after, held = without_holder(list, purger, now) end
      if deadline then after = purger .. '=' .. deadline .. ' ' .. after end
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
