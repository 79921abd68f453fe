-- Reads one page of a build's state.
--
-- KEYS, ARGV 1-4  see lib.lua
-- ARGV   5: the cursor, '0' at first
-- Reply  the next cursor, and {field, value...}
--
-- Pages belong together only if they have the same epoch, and come from one server.
--#include manifest/lib.lua
return reply(unpack(redis.call('HSCAN', state, ARGV[5], 'COUNT', 250)))
