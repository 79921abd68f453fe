-- Ends an import: the build holds all its pairs again. The time of a loss stays,
-- because a file cannot bring back later revalidations.
--
-- KEYS, ARGV 1-6  see lib_write.lua
-- ARGV   7: the epoch at the import's first step
-- Reply  a receipt. Nothing changes if the epoch differs.
--#include manifest/lib_write.lua
if build and build.epoch == ARGV[7] and build.gaps ~= 0 then
  build.gaps = 0
  redis.call('HSET', state, 'gaps', '0')
end
return finish()
