-- Creates a build that the caller says is new. It is not marked as lost merely
-- because the server has evicted keys, but it is if it has existed before.
--
-- KEYS, ARGV 1-2  see lib.lua
-- ARGV   3: channel  4: notice
-- Reply  {build}
--#include lib/announce.lua
--#include manifest/lib.lua
local build = readBuild()
if not build then
  build = createBuild(ARGV[4], existedBefore())
  registerBuild()
  announce(head, ARGV[3], ARGV[4])
else
  writeForWait()
end
return { describe(build) }
