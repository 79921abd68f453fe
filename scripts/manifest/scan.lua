-- Reads one page of a build's state. Writes nothing.
--
-- KEYS, ARGV 1-2  see lib.lua
-- ARGV   3: the cursor, '0' at first
-- Reply  {build, next cursor, {field, value...}}
--
-- Pages belong together only if they have the same epoch, and come from one server.
--#include manifest/lib.lua
local page = redis.call('HSCAN', state, ARGV[3], 'COUNT', 250)
return { describe(readBuild()), page[1], page[2] }
