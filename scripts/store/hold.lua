-- Renews or ends a purger's closure on one shard.
--
-- KEYS      see lib/names.lua
-- ARGV[1]   purger, as in lib/purge_step.lua
-- ARGV[2]   microseconds that the closure is to last from now; 0 ends it
-- ARGV[3..] tags
--
-- Reply: 1 if the closure had held until now. On 0 the purger must start over:
-- a loader may have built an entry from one that was about to be deleted.
--
-- Invariant: every ticket taken while a tag was closed is refused for that tag.

--#include lib/names.lua
--#include lib/overdraft.lua
--#include lib/fence.lua

return close({ unpack(ARGV, 3) }, ARGV[1], tonumber(ARGV[2])) and 1 or 0
