-- Removes from a shard what only format 1 used. Its entries, sets and markers stay as they are.
--
-- KEYS  see lib/state.lua
--
-- Reply: 0.
--
-- Invariant: a process of format 1 can no longer fill or purge the shard. It looks at
-- the record only every two seconds, so until then its purge log has the wrong type.

redis.call('UNLINK', KEYS[1] .. 'closed', KEYS[1] .. 'head')
redis.call('SET', KEYS[1] .. 'log', 'migrated', 'PX', '60000')
return 0
