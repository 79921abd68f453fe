-- Outdates every page that was modified before now, and keeps the pairs.
--
-- KEYS, ARGV 1-2  see lib.lua
-- ARGV   3: channel  4: notice
-- Reply  {build}
--
-- Invariant: the time never moves backwards, and a full server cannot refuse it.
-- It is kept apart from `lost`, which also puts pairs in doubt.
--#include lib/announce.lua
--#include manifest/lib.lua
local build = readBuild()
bypassMemoryLimit()
build = build or createBuild(ARGV[4], mayBeLost())
build.cleared = digits(math.max(tonumber(build.cleared or 0), now()))
redis.call('HSET', state, 'cleared', build.cleared)
registerBuild()
announce(head, ARGV[3], ARGV[4])
return { describe(build) }
