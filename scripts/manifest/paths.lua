-- Reads one page of the index. Writes nothing.
--
-- KEYS, ARGV 1-2  see lib.lua
-- ARGV   3, 4: the bounds, as for ZRANGEBYLEX  5: the size of a page
-- Reply  {build, members}, or {build} if the index lacks pairs
--#include manifest/lib.lua
local build = readBuild()
if not build then
  return { describe(build), {} }
end
if redis.call('ZCARD', index) ~= build.pairs then
  return { describe(build) }
end
return { describe(build), redis.call('ZRANGEBYLEX', index, ARGV[3], ARGV[4], 'LIMIT', 0, ARGV[5]) }
