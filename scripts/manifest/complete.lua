-- Ends an import: the build holds all its pairs again. The time of a loss stays,
-- because a file cannot bring back later revalidations.
--
-- KEYS, ARGV 1-5  see lib_write.lua
-- ARGV   6: the epoch at the import's first step
-- Reply  {build, receipt}. Nothing changes if the epoch differs.
--#include manifest/lib_write.lua
local build = readBuild()
if build and build.epoch == ARGV[6] and build.gaps ~= '0' then
  build.gaps = '0'
  redis.call('HSET', state, 'gaps', '0')
end
return finish(build)
