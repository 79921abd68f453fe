-- XADD that a full server cannot refuse. The stream's length is bounded, so it
-- cannot take the server far past its limit.
--
-- KEYS[1]  the stream's prefix, which is never a key
-- KEYS[2]  the stream
-- ARGV     the arguments of XADD after the key
-- Reply    the entry's ID
redis.call('DEL', KEYS[1])
return redis.call('XADD', KEYS[2], unpack(ARGV))
