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

-- read_clock returns a time later than any that this log has handed out, as a number
-- and as text, and then the scores of up to two members. A missing log starts with
-- `nonce` as its epoch.
--
-- It reads no more than it must: Redis 7.0 takes as long to print a score as to run
-- a small command.
local function read_clock(nonce, ...)
  local time = call('TIME')
  local now = time[1] * 1000000 + time[2]
  local state = call('ZMSCORE', log, 'clock', 'skew', ...)
  if not state[1] then
    call('ZADD', log, -now, 'clock', -now, 'floor', '-' .. nonce, 'epoch')
    call('UNLINK', locks) -- their purgers must notice that the locks are gone
    state = call('ZMSCORE', log, 'clock', 'skew', ...)
  end
  if state[2] then now = now - state[2] end
  local behind = 1 - state[1] - now
  if behind > 0 then
    -- The server's clock has stepped back, or a replica with a slower one was
    -- promoted. Hold-offs and locks need the log's time to run on from here.
    if behind > 10000 then call('ZINCRBY', log, -behind, 'skew') end
    now = now + behind
  end
  return now, string.format('%.0f', now), state[3], state[4]
end

-- tick advances the clock. It is the least write that gives WAIT something to cover.
local function tick(nonce)
  local _, time = read_clock(nonce)
  call('ZADD', log, '-' .. time, 'clock')
end

-- start_ticket hands out a time for tickets. It returns what they start with, which is
-- that time and ':epoch:', and then the time as a number.
local function start_ticket(nonce)
  local now, time, epoch, leased = read_clock(nonce, 'epoch', 'leased')
  if not leased then call('ZADD', log, '-1', 'leased') end
  call('ZADD', log, '-' .. time, 'clock')
  return time, string.format(':%.0f:', 0 - epoch), now
end
