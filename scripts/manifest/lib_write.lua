-- Shared by the manifest's scripts that write; not an operation.
--
-- KEYS, ARGV 1-4  see lib.lua
-- ARGV  5: the channel  6: the notice
--
-- The first of a script's own values is a receipt from announce.
--#include manifest/lib.lua
local channel, notice = ARGV[5], ARGV[6]

-- createBuild starts the state, and allocates first. Unless the caller says that the
-- build is new, it may be one of which eviction or a rollback has left nothing. The
-- time is then recorded: any revalidation up to it may be missing.
local function createBuild(new)
  local time, lost = digits(now()), new and existedBefore() or not new and mayBeLost()
  redis.call('HSET', state, 'format', '1', 'epoch', string.sub(redis.sha1hex(notice), 1, 16), 'created', time,
    'lost', lost and time or '0', 'gaps', lost and '1' or '0', 'latest', '0', 'pairs', '0')
  redis.call('UNLINK', index)
  build = readBuild()
  local first = redis.call('GET', prefix .. 'first')
  if not first and not lost then
    start_tiers(prefix)
  end
  adopt(not new and first and first ~= run)
end

-- finish ends a write, and returns its reply. It writes and announces even if nothing
-- has changed: the call may repeat one that no replica or tier has confirmed, and
-- WAIT covers earlier writes only if its own connection has made one since.
local function finish(...)
  bypassMemoryLimit()
  if build then
    redis.call('HSET', builds, buildID, '1') -- the list may have been evicted
  end
  return reply(announce(prefix, channel, notice), ...)
end
