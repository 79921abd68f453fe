-- Outdates every page that was modified before now, and keeps the pairs.
--
-- KEYS, ARGV 1-5  see lib_write.lua
-- Reply  {build, receipt}
--
-- Invariant: the time never moves backwards, and a full server cannot refuse it.
-- It is kept apart from `lost`, which also puts pairs in doubt.
--#include manifest/lib_write.lua
local build = readBuild()
bypassMemoryLimit()
build = build or createBuild(mayBeLost())
build.cleared = digits(math.max(tonumber(build.cleared or 0), now()))
redis.call('HSET', state, 'cleared', build.cleared)
return finish(build)
