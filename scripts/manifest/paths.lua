-- Reads one page of the index.
--
-- KEYS, ARGV 1-4  see lib.lua
-- ARGV   5, 6: the bounds, as for ZRANGEBYLEX  7: the size of a page
-- Reply  the members, or nothing if the index does not match the state
--#include manifest/lib.lua
if redis.call('ZCARD', index) ~= (build and build.pairs or 0) then
  return reply()
end
return reply(redis.call('ZRANGEBYLEX', index, ARGV[5], ARGV[6], 'LIMIT', 0, ARGV[7]))
