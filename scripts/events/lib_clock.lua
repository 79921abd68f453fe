-- Shared by the scripts of the change log; not an operation.

-- next_time returns the server's time in microseconds or, if its clock is behind
-- the change log, the time just after the change log's highest score; and that
-- score.
local function next_time(log)
  local time = redis.call('TIME')
  local latest = redis.call('ZRANGE', log, -1, -1, 'WITHSCORES')[2]
  local now = math.max(tonumber(time[1]) * 1000000 + tonumber(time[2]), tonumber(latest or 0) + 1)
  return string.format('%.0f', now), latest
end
