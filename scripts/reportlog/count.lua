-- Adds one cache's counts to those of a period.
--
-- KEYS[1]    the period: a sorted set that scores each 'COUNTER:CACHE' with its count
-- ARGV[1]    the period's TTL in milliseconds
-- ARGV[2]    the most members that it may hold
-- ARGV[3..]  pairs of a member and what to add to it
--
-- Reply: 1, or 0 if there is no room. Nothing is added then, as a part of the counts
-- would give wrong ratios.

local period = KEYS[1]

local size = redis.call('ZCARD', period)
for i = 3, #ARGV, 2 do
  if not redis.call('ZSCORE', period, ARGV[i]) then size = size + 1 end
end
if size > tonumber(ARGV[2]) then return 0 end

for i = 3, #ARGV, 2 do
  redis.call('ZINCRBY', period, ARGV[i + 1], ARGV[i])
end
redis.call('PEXPIRE', period, ARGV[1])
return 1
