--#include lib/clock.lua

-- trim forgets the oldest members of the log: all beyond the latest
--
--   100,000,
--    10,000  that are older than 20 seconds plus the longest hold-off, and
--     1,000  that are older than five minutes plus that hold-off.
--
-- The floor rises first, so a forgotten purge still refuses the tickets taken
-- before it. `added` is how many members the script has just added. A script that
-- added few trims only one time in ten, going by the last digit of `nonce`.
local function trim(now, added, nonce)
  if added < 10 and string.sub(nonce, -1) ~= '0' then return end
  local size = call('ZCARD', log)
  if size <= 1000 then return end
  local oldest, hold_off = {}, -tonumber(call('ZSCORE', log, 'holdoff') or '0')
  -- Each rule reaches later members than the one before it, so it finds no fewer.
  local function find(keep, age)
    local most = math.min(size - keep, added + 200)
    if most > #oldest then oldest = call('ZRANGEBYSCORE', log, 0, now - age, 'LIMIT', 0, most) end
  end
  find(1000, 300000000 + hold_off)
  find(10000, 20000000 + hold_off)
  find(100000, 0)
  if #oldest == 0 then return end
  call('ZADD', log, 'LT', '-' .. call('ZSCORE', log, oldest[#oldest]), 'floor')
  call('ZREM', log, unpack(oldest))
  if call('EXISTS', locks) == 0 then return end
  for i = 1, #oldest do oldest[i] = string.sub(oldest[i], 2) end
  call('HDEL', locks, unpack(oldest)) -- those of purgers that died
end

-- scored returns the arguments of a ZADD that gives `time` to the member
-- `prefix .. name`, for each of `names`.
local function scored(prefix, names, time)
  local scores = { unpack(names, 1, 2 * #names) } -- only for its size: growing is slow
  for i = 1, #names do scores[2 * i - 1], scores[2 * i] = time, prefix .. names[i] end
  return scores
end

-- stamp gives the log's present time to the member `prefix .. name` for each of
-- `names`. It leaves a locked tag locked.
local function stamp(prefix, names, nonce)
  local now, time = read_clock(nonce)
  call('ZADD', log, '-' .. time, 'clock')
  trim(now, call('ZADD', log, 'GT', unpack(scored(prefix, names, time))), nonce)
end
