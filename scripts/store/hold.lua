-- Takes, renews or ends a purger's tag lock on one shard.
--
-- KEYS      see lib/names.lua
-- ARGV[1]   channel
-- ARGV[2]   notice that names the tags, or '' for none
-- ARGV[3]   purger, as in lib/purge_step.lua
-- ARGV[4]   ten seconds in microseconds, for the lock to last that long from now; or
--           0 to end it
-- ARGV[5..] tags
--
-- Reply: 1 if the lock had held until now. A purger whose lock had not must start
-- over: a loader may have built an entry from one that was about to be deleted. So
-- must one that had to send a renewal twice, as the first copy may have retaken it.
--
-- Invariant: every ticket taken while a tag was locked is refused for that tag.
-- The first write is a delete, so a full server cannot refuse it.

--#include lib/names.lua
--#include lib/overdraft.lua
--#include lib/announce.lua
--#include lib/tag_lock.lua

local held = set_lock({ unpack(ARGV, 5) }, ARGV[3], tonumber(ARGV[4]))
if ARGV[2] ~= '' then announce(head, ARGV[1], ARGV[2]) end
return held and 1 or 0
