-- XADDs that a full server cannot refuse. The stream's length is bounded, so
-- they cannot take the server far past its limit.
--
-- te-events:{NAME}stream has each event's JSON in the field `event`. te-events:{NAME}aside
-- has those that were malformed or refused, with `id`, `group` and `error`.
--
-- KEYS[1]  the stream. With no other key, this runs while its slot is half-moved.
-- ARGV[1]  about how many entries the stream keeps
-- ARGV[2]  N, the number of fields and values in each entry
-- ARGV     then N arguments for each entry
-- Reply    0
redis.call('PERSIST', KEYS[1]) -- a full server judges a script by its first write
local width = tonumber(ARGV[2])
for from = 3, #ARGV, width do
  redis.call('XADD', KEYS[1], 'MAXLEN', '~', ARGV[1], '*', unpack(ARGV, from, from + width - 1))
end
return 0
