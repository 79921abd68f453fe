-- Creates a build that the caller says is new. It is not marked as lost merely
-- because the server has evicted keys or gone back in time, but it is if it has
-- existed before.
--
-- KEYS, ARGV 1-6  see lib_write.lua
-- Reply  a receipt
--#include manifest/lib_write.lua
if not build then createBuild(true) end
return finish()
