-- Every script that works on one shard declares the same two keys:
--
--   KEYS[1]  the shard's prefix, which is never a key
--   KEYS[2]  the shard's state
--
-- One of them is always missing, so a Cluster answers TRYAGAIN while the slot is
-- half-moved. That makes it safe to use the shard's other keys undeclared.
--
-- The state is these words. Times are the shard's, in microseconds.
--
--   2            the format's version
--   LAYOUT       which shards the namespace has
--   EPOCH        entries of any other epoch are misses
--   RUN          the run of the server that the epoch belongs to
--   CLOCK        the time of the last change; it never goes back
--   SKEW         how far the shard's time is ahead of the server's
--   HOLD SINCE   the longest hold that may still be running, and when it began
--   BEGAN        when the epoch began
--   REPLICATION  the stream that the server sends to its replicas
--   EVICTING     when the server was last seen able to evict any key, or 0
--
-- The words through RUN are the state's ID. ARGV[1] is as much of that as the
-- caller relies on.
local call, shard, ARGV = redis.call, KEYS[1], ARGV
local state = call('GET', KEYS[2]) or ''
if string.sub(state, 1, #ARGV[1]) ~= ARGV[1] then return redis.error_reply('STALE the shard has another state') end
local id, epoch, clock, skew, hold, hold_since, rest = string.match(state, '^(2 %S+ (%x+) %x+ )(%d+) (%d+) (%d+) (%d+) (.*)')

-- At maxmemory, Redis judges a script by its first write, and never refuses a delete.
local function allow_writes_when_full() call('UNLINK', shard) end
