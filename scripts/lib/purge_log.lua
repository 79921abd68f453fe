--#include lib/clock.lua

-- trim forgets the oldest members of the purge log: up to `most` of those beyond the latest
--
--   100,000,
--    10,000  that are older than 20 seconds plus the longest hold-off, and
--     1,000  that are older than five minutes plus that hold-off.
--
-- The floor rises first, so a forgotten purge still refuses the tickets taken before it.
local function trim(now, most)
  local size = call('ZCARD', log)
  if size <= 1000 then return end
  local oldest, hold_off = {}, -tonumber(call('ZSCORE', log, HOLD_OFF) or '0')
  -- Each rule reaches later members than the one before it, so it finds no fewer.
  for _, rule in ipairs({ { 1000, 300000000 + hold_off }, { 10000, 20000000 + hold_off }, { 100000, 0 } }) do
    local excess = math.min(size - rule[1], most)
    if excess > #oldest then oldest = call('ZRANGEBYSCORE', log, 0, now - rule[2], 'LIMIT', 0, excess) end
  end
  if #oldest == 0 then return end
  call('ZADD', log, 'XX', 'LT', '-' .. call('ZSCORE', log, oldest[#oldest]), FLOOR)
  call('ZREM', log, unpack(oldest))
end

-- log_purge gives the clock's time to at most 1,000 tags. A script that adds few trims
-- the log only one time in ten.
local function log_purge(tags)
  local scores = {}
  for i = 1, #tags do scores[2 * i - 1], scores[2 * i] = clock, tags[i] end
  local added = call('ZADD', log, unpack(scores))
  if added >= 10 or string.byte(clock, -1) == 48 then trim(clock + 0, added + 200) end
end
