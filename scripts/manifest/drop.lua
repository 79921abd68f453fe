-- Removes a build of any format. UNLINK frees the memory in the background, so
-- the cost does not depend on the build's size.
--
-- KEYS, ARGV 1-5  see lib_write.lua
-- Reply  a receipt if there was anything to remove, else nil
--#include manifest/lib_write.lua
if redis.call('UNLINK', state, index) + redis.call('HDEL', builds, buildID) > 0 then
  return finish(nil)[2]
end
