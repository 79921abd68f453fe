-- Removes a build. UNLINK frees the memory in the background, so
-- the cost does not depend on the build's size.
--
-- KEYS, ARGV 1-6  see lib_write.lua
-- Reply  a receipt, and 1 if there was anything to remove
--#include manifest/lib_write.lua
build = nil
if redis.call('UNLINK', state, index) + redis.call('HDEL', builds, buildID) == 0 then
  return reply('', 0)
end
return finish(1)
