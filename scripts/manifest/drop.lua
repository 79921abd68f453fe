-- Removes a build of any format. UNLINK frees the memory in the background, so
-- the cost does not depend on the build's size.
--
-- KEYS, ARGV 1-2  see lib.lua
-- ARGV   3: channel  4: notice
-- Reply  1 if there was anything to remove, else 0
--#include lib/announce.lua
--#include manifest/lib.lua
if redis.call('UNLINK', state, index) + redis.call('HDEL', builds, buildID) == 0 then
  return 0
end
announce(head, ARGV[3], ARGV[4])
if redis.call('EXISTS', builds) == 0 then
  redis.call('UNLINK', head)
end
return 1
