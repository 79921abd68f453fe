-- Starts a shard's purge log if it has none. A hold-off counts from the log's
-- start, so a store that has one does this when it opens.
--
-- KEYS     see lib/names.lua
-- ARGV[1]  a random number from 1 to 2^52
--
-- Reply: 0.

--#include lib/names.lua
--#include lib/overdraft.lua
--#include lib/clock.lua

tick(ARGV[1])
return 0
