-- The purge log is a sorted set. '#' .. tag scores the time of the tag's last
-- purge, in microseconds; a time still to come keeps the tag locked until then.
-- lib/log_members.lua names the members for deleted keys and for tickets. The
-- log's own state is negated, which sorts it apart:
--
--   clock    the last time handed out
--   floor    purges up to this time may have been forgotten
--   epoch    a random number that tells this log from a lost one
--   skew     how far the log's time is ahead of the server's, if at all
--   holdoff  the longest hold-off that a writer has used, if any
--   leased   -1, once the log has issued a ticket. Until then, a write has no
--            lease to revoke.
--
-- All are in one key, so that losing any means losing all, which refuses every
-- ticket.
local log, locks = shard .. 'log', shard .. 'closed'

-- read_clock returns a time later than any that this log has handed out, the
-- floor, the epoch, and whether it has issued a ticket. A missing log starts
-- with `nonce` as its epoch.
local function read_clock(nonce)
  local time = call('TIME')
  local now = tonumber(time[1]) * 1000000 + tonumber(time[2])
  local state = call('ZMSCORE', log, 'clock', 'floor', 'epoch', 'skew', 'leased')
  if not (state[1] and state[2] and state[3]) then
    call('ZADD', log, -now, 'clock', -now, 'floor', -tonumber(nonce), 'epoch')
    call('UNLINK', locks) -- their purgers must notice that the locks are gone
    return now, now, tonumber(nonce), false
  end
  if state[4] then now = now - tonumber(state[4]) end
  local behind = 1 - tonumber(state[1]) - now
  if behind > 0 then
    -- The server's clock has stepped back, or a replica with a slower one was
    -- promoted. Hold-offs and locks need the log's time to run on from here.
    if behind > 10000 then call('ZINCRBY', log, -behind, 'skew') end
    now = now + behind
  end
  return now, -tonumber(state[2]), -tonumber(state[3]), state[5]
end

-- tick is read_clock, and hands the time out. `leasing` says that it is for a
-- ticket.
local function tick(nonce, leasing)
  local now, floor, epoch, leased = read_clock(nonce)
  if leasing and not leased then call('ZADD', log, -1, 'leased') end
  call('ZADD', log, string.format('%.0f', -now), 'clock')
  return now, floor, epoch
end
