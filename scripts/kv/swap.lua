-- Stores a value if its key holds the expected one.
--
-- KEYS[1]  the key
-- ARGV[1]  '1' to write even if the server is full
-- ARGV[2]  the expected value, or '' for a missing key
-- ARGV[3…] the new value and the options of SET
-- Reply    OK, or nil if the key holds something else
--
-- Invariant: a swap that does not match writes nothing.
local key, overdraft, expected = KEYS[1], ARGV[1] == '1', ARGV[2]

if (redis.call('GET', key) or '') ~= expected then return false end

-- A full server judges a script by its first write, and never refuses this one.
if overdraft then redis.call('PERSIST', key) end
return redis.call('SET', key, unpack(ARGV, 3))
