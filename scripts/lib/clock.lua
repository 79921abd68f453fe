-- The purge log is a sorted set. '#' .. tag scores the time of the tag's last
-- purge, in microseconds; a time still to come keeps the tag closed until then.
-- Three more members have their values negated, which sorts them apart:
--
--   clock  the last time handed out
--   floor  purges up to this time may have been forgotten
--   epoch  a random number that tells this log from a lost one
--
-- The member `leased`, scored -1, is there once this log has issued a ticket.
-- Until then, a write has no lease to revoke.
--
-- All are in one key, so that losing any means losing all, which refuses every
-- ticket.
local log, closed = shard .. 'log', shard .. 'closed'

-- tick returns a time later than any that this log has handed out, the floor
-- and the epoch. A missing log starts with `nonce` as its epoch. `leasing` says
-- that the time is for a ticket.
local function tick(nonce, leasing)
  local time = call('TIME')
  local now = tonumber(time[1]) * 1000000 + tonumber(time[2])
  local state = call('ZMSCORE', log, 'clock', 'floor', 'epoch', 'leased')
  if leasing and not state[4] then call('ZADD', log, -1, 'leased') end
  if state[1] and state[2] and state[3] then
    now = math.max(now, 1 - tonumber(state[1]))
    call('ZADD', log, string.format('%.0f', -now), 'clock')
    return now, -tonumber(state[2]), -tonumber(state[3])
  end
  call('ZADD', log, -now, 'clock', -now, 'floor', -tonumber(nonce), 'epoch')
  call('UNLINK', closed) -- their purgers must notice that the closures are gone
  return now, now, tonumber(nonce)
end
