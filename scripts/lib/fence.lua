--#include lib/clock.lua

-- trim keeps the log to 10,000 tags, and to 1,000 of those purged more than five
-- minutes ago. It forgets a few more than the `added` that may be new. The floor
-- rises first, so a forgotten purge still refuses the tickets taken before it.
local function trim(now, floor, added)
  local size = call('ZCARD', log) - 3
  if size <= 1000 then return end
  local before, excess = now - 300000000, size - 1000
  if size > 10000 then before, excess = now, size - 10000 end
  local oldest = call('ZRANGEBYSCORE', log, 0, before, 'WITHSCORES', 'LIMIT', 0, math.min(excess, added + 16))
  if #oldest == 0 then return end
  local members, tags = {}, {}
  for i = 1, #oldest / 2 do
    members[i] = oldest[2 * i - 1]
    tags[i] = string.sub(members[i], 2)
  end
  call('ZADD', log, -math.max(floor, tonumber(oldest[#oldest])), 'floor')
  call('HDEL', locks, unpack(tags))
  call('ZREM', log, unpack(members))
end

-- stamp records a purge of tags that is over within this script.
local function stamp(tags, nonce)
  local now, floor = tick(nonce)
  local scores, time = {}, string.format('%.0f', now)
  for i, tag in ipairs(tags) do scores[2 * i - 1], scores[2 * i] = time, '#' .. tag end
  call('ZADD', log, 'GT', unpack(scores)) -- GT spares other purgers' closures
  trim(now, floor, #tags)
end

-- close makes the closure of `purger` on tags last `micros` from now; 0 ends
-- it. A tag's field in `locks` lists 'purger=deadline ' for each closure, and
-- its time in the log is the latest deadline, so one that lapses acts as a
-- stamp. Returns whether the purger held every tag until now.
local function close(tags, purger, micros)
  local now, floor = tick(purger)
  local held, scores, fields, open = true, {}, {}, {}
  for i, list in ipairs(call('HMGET', locks, unpack(tags))) do
    local kept, latest, mine = '', now + micros, false
    if micros > 0 then kept = string.format('%s=%.0f ', purger, latest) end
    for who, deadline in string.gmatch(list or '', '(%d+)=(%d+)') do
      if tonumber(deadline) > now then
        if who == purger then
          mine = true
        else
          kept, latest = kept .. who .. '=' .. deadline .. ' ', math.max(latest, tonumber(deadline))
        end
      end
    end
    held = held and mine
    scores[2 * i - 1], scores[2 * i] = latest, '#' .. tags[i]
    if kept == '' then
      open[#open + 1] = tags[i]
    else
      fields[#fields + 1] = tags[i]
      fields[#fields + 1] = kept
    end
  end
  call('ZADD', log, unpack(scores))
  if #fields > 0 then call('HSET', locks, unpack(fields)) end
  if #open > 0 then call('HDEL', locks, unpack(open)) end
  trim(now, floor, #tags)
  return held
end
