-- For string keys that may be in any slot. Each value ends in its origin,
--
--   ' run2:' RUN ':' STREAM
--
-- which names the run of the server that wrote it, and the stream of replication that
-- this sent. A value from another run may be older than one that was lost, so it
-- counts as missing. The Go package internal/redis/origin calls these scripts.
--
-- ARGV[1]  two flags, '1' or '0': KeepAfterRollback and TrustFailover
-- ARGV[2]  the runs of a Cluster's primaries, or '?' if the caller has yet to ask them
--
-- Each script's reply starts with `rollback`: this run if it has gone back, or else ''.
--#include lib/server.lua
local sub, find = string.sub, string.find
local keep_all, trust_failover, primaries, rollback = sub(ARGV[1], 1, 1) == '1', sub(ARGV[1], 2) == '1', ARGV[2], ''

-- field returns the start of a field of INFO. A pattern would cost more than INFO does.
local function field(info, name, size)
  local _, last = find(info, name, 1, true)
  return last and sub(info, last + 1, last + size)
end

local info = redis.pcall('INFO', 'server', 'replication')
if type(info) ~= 'string' then
  if find(info.err, 'NOPERM', 1, true) or find(info.err, "can't run", 1, true) or find(info.err, 'ACL', 1, true) then
    return redis.error_reply('NOPERM the Redis user needs +info, to notice a restart or a failover')
  end
  info = ''
end
if find(info, 'role:slave', 1, true) then
  return redis.error_reply("READONLY the server is a replica, whose reads lag behind; give the primary's address, and do not set ReplicaOnly")
elseif find(info, 'min_slaves_good_slaves:0', 1, true) then
  return redis.error_reply('NOREPLICAS the primary has lost its replicas, so another may have replaced it')
end
local process, promoted_from = field(info, 'run_id:', 12), field(info, 'master_replid2:', 12) or '000000000000'
if not process and not keep_all and not is_miniredis() then return redis.error_reply('NORUN') end
local run = (process or '000000000000') .. promoted_from
local origin = ' run2:' .. run .. ':' .. (field(info, 'master_replid:', 12) or '000000000000')

-- past reports whether this process has ever been a replica, and whether it may have
-- loaded keys from disk.
local was_replica, has_loaded
local function past()
  if was_replica == nil then
    local more = redis.call('INFO', 'stats', 'persistence')
    was_replica = not find(more, 'total_net_repl_input_bytes:0', 1, true)
    has_loaded = not (find(more, 'rdb_last_load_keys_loaded:0', 1, true) and find(more, 'aof_enabled:0', 1, true))
  end
  return was_replica, has_loaded
end

-- check returns a stored value without its origin, or false if it counts as missing.
-- Unless the origin is this one, it also says what the value is:
--
--   'whole'     it is the latest, or from before there were origins
--   'doubtful'  it is kept, although a later one may have been lost
--   'lost'      it is not kept
--   'ask'       that depends on ARGV[2], so the script must return ASK_PRIMARIES
local ASK_PRIMARIES = {err = 'PRIMARIES are needed'}
local function check(stored)
  if not stored then return false end
  local ending, value = sub(stored, -#origin), sub(stored, 1, -#origin - 1)
  if ending == origin then return value end
  local other_run, other_stream = string.match(ending, '^ run2:(%x+):(%x+)$')
  if not other_run then return stored, 'whole' end

  local replicated, loaded = past()
  -- A primary begins a new stream for its first replica. One that has been a replica
  -- meanwhile may have forgotten that, and so have its old run again.
  if other_run == run and not replicated then return value, 'whole' end
  if trust_failover and replicated and other_stream == promoted_from then return value, 'doubtful' end
  -- On a server that began empty, the key can only have come with its slot.
  if not replicated and not loaded then
    if primaries == '?' then return false, 'ask' end
    if find(primaries, other_run, 1, true) then return value, 'whole' end
  end
  rollback = run
  if keep_all then return value, 'doubtful' end
  return false, 'lost'
end
