--#include lib/state.lua

-- The purge log is a sorted set that scores each tag with the time of its last
-- purge. Two more members hold negated numbers, which sorts them apart:
local log = shard .. 'purges'
local FLOOR = '\31floor' -- purges up to this time may have been forgotten
local HOLD_OFF = '\31holdoff' -- the longest hold-off that a store has

-- text writes a number in full. Lua's own conversion keeps only 14 digits.
local function text(number) return string.format('%.0f', number) end

-- tick moves the clock on. `new_hold`, which is 0 or a power of two, is how long from
-- now the fence is to refuse entries that may be built from others. It returns the
-- previous clock, or 0 if every hold that began until then has ended.
local function tick(new_hold)
  local time, previous, old_hold = call('TIME'), clock + 0, hold + 0
  local now = time[1] * 1000000 + time[2] + skew
  if now <= previous then
    -- The server's clock has stepped back, or a replica with a slower one was
    -- promoted. Holds and hold-offs need the shard's time to run on from here.
    if previous - now > 10000 then skew = text(skew + previous - now) end
    now = previous + 1
  end
  clock = text(now)
  if now > previous + old_hold then previous, old_hold = 0, 0 end
  if new_hold >= old_hold then
    hold, hold_since = new_hold == 0 and '0' or text(new_hold), clock
  elseif now > hold_since + old_hold then
    hold, hold_since = text(math.max(new_hold, math.floor(old_hold / 2))), clock -- only shorter ones can be running
  end
  return previous
end

-- save_state writes what the script has changed, and returns it.
local function save_state()
  state = id .. clock .. ' ' .. skew .. ' ' .. hold .. ' ' .. hold_since .. ' ' .. rest
  call('SET', KEYS[2], state)
  return state
end

-- begin_epoch ends every entry and ticket of the shard, as of the clock. By default the
-- new epoch follows from that, so a script that runs twice does not return to an earlier one.
local function begin_epoch(new_epoch)
  new_epoch = new_epoch or string.sub(redis.sha1hex(id .. clock), 1, 8)
  local before, after = string.match(id, '^(2 %S+ )%x+( .*)')
  id, rest = before .. new_epoch .. after, clock .. string.match(rest, ' .*')
  call('UNLINK', log)
  call('ZADD', log, '-' .. clock, FLOOR)
end
