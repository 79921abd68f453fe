-- Creates a build that the caller says is new. It is not marked as lost merely
-- because the server has evicted keys or gone back in time, but it is if it has
-- existed before.
--
-- KEYS, ARGV 1-5  see lib_write.lua
-- ARGV   6: when the present epoch began
-- Reply  {build, receipt}
--#include manifest/lib_write.lua
local build = readBuild()
if not build then
  build, since = createBuild(existedBefore()), ARGV[6]
end
return finish(build)
