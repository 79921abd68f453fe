-- Every script that works on one shard declares the same two keys:
--
--   KEYS[1]  the shard's prefix, which is never a key
--   KEYS[2]  the shard's head; see announce.lua
--
-- One of them is always missing, so a Cluster answers TRYAGAIN while the slot is
-- half-moved. That makes it safe to use the shard's other keys undeclared:
--
--   e:KEY   entry             l:KEY   lease
--   t:TAG   tag set           d:TAG   tag set that a purge has detached
--   tags    registry of tags  big     queue of large tags, for the sweep
--   log     purge log         closed  the holders of each shared tag lock
--   credit  sweep's credit    m:TAG   marker, in the lazy store
--   s:NUM   staged entry      h:TAG   further holders of a tag's lock
--
-- TAG is always in its stored form; see header.lua.
local shard, head = KEYS[1], KEYS[2]
local call = redis.call
