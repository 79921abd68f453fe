-- Ends an import: the build holds all its pairs again. The time of a loss stays,
-- because a file cannot bring back later revalidations.
--
-- KEYS, ARGV 1-2  see lib.lua
-- ARGV   3: channel  4: notice  5: the epoch at the import's first step
-- Reply  {build}. Nothing changes if the epoch differs.
--#include lib/announce.lua
--#include manifest/lib.lua
local build = readBuild()
if build and build.epoch == ARGV[5] and build.gaps ~= '0' then
  build.gaps = '0'
  redis.call('HSET', state, 'gaps', '0')
  announce(head, ARGV[3], ARGV[4])
end
return { describe(build) }
