-- Adds one cache's report to the audit's counts for a period.
--
-- KEYS[1]    the period: a sorted set that scores 'checked:', 'stale:' and
--            'unstable:', each followed by a cache's name, with their counts
-- ARGV[1]    the period's TTL in milliseconds
-- ARGV[2]    the most caches that it may hold
-- ARGV[3]    the cache's name
-- ARGV[4..6] the hits checked, found stale and found unstable
--
-- Reply: 1, or 0 if there is no room for another cache.

local period, cache = KEYS[1], ARGV[3]
local counters = { 'checked:', 'stale:', 'unstable:' }

if not redis.call('ZSCORE', period, counters[1] .. cache)
    and redis.call('ZCARD', period) >= #counters * tonumber(ARGV[2]) then
  return 0
end
for i, counter in ipairs(counters) do
  redis.call('ZINCRBY', period, ARGV[3 + i], counter .. cache)
end
redis.call('PEXPIRE', period, ARGV[1])
return 1
