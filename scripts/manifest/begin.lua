-- Creates a build on the caller's word that it is new. The word counts against
-- the server's record of evictions, but not against traces of the build itself.
--
-- KEYS, ARGV 1-2  see lib.lua
-- ARGV   3: channel  4: notice
-- Reply  {build}
--#include lib/announce.lua
--#include manifest/lib.lua
local build = readBuild()
if not build then
  build = createBuild(ARGV[4], leftTraces())
  enlist()
  announce(head, ARGV[3], ARGV[4])
else
  touchIfAwaited()
end
return { describe(build) }
