-- Stores a value, if its key holds the expected one.
--
-- KEYS[1]    the key
-- ARGV[1…2]  see lib/origin.lua
-- ARGV[3]    '1' to write even if the server is full
-- ARGV[4]    '1' to compare
-- ARGV[5]    the expected value, or '' for a missing key
-- ARGV[6…]   the new value and the options of SET
-- Reply      rollback, and OK or, if the key holds something else, nil
--
-- Invariant: a swap that does not match writes nothing.
--#include lib/origin.lua
local key, even_if_full, compare, expected = KEYS[1], ARGV[3] == '1', ARGV[4] == '1', ARGV[5]

if compare then
  local value, kind = check(redis.call('GET', key))
  if kind == 'ask' then return ASK_PRIMARIES end
  if (value or '') ~= expected then return {rollback, false} end
end

-- A full server judges a script by its first write, and never refuses this one.
if even_if_full then redis.call('UNLINK', key) end
return {rollback, redis.call('SET', key, ARGV[6] .. origin, unpack(ARGV, 7))}
