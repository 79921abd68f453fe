-- Shared by the scripts of the record of changes; not an operation.

-- nextTime returns the server's time in microseconds or, if its clock is behind
-- the record, the time just after the record's highest score; and that score.
local function nextTime(record)
  local time = redis.call('TIME')
  local latest = redis.call('ZRANGE', record, -1, -1, 'WITHSCORES')[2]
  local now = math.max(tonumber(time[1]) * 1000000 + tonumber(time[2]), tonumber(latest or 0) + 1)
  return string.format('%.0f', now), latest
end
