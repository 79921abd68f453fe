-- Shared by the manifest's scripts that write; not an operation.
--
-- KEYS, ARGV 1-2  see lib.lua
-- ARGV  3: the channel  4: the notice
--       5: `since`, for a build that has none yet; see rollback.go in package manifest
--
-- Each reply starts with the build and a receipt from announce.
--#include lib/announce.lua
--#include manifest/lib.lua
local channel, notice, since = ARGV[3], ARGV[4], ARGV[5]

-- createBuild starts the state. After a loss it records the time: any
-- revalidation up to then may be missing. It allocates first.
local function createBuild(lost)
  local time = digits(now())
  local build = {
    epoch = string.sub(redis.sha1hex(notice), 1, 16),
    lost = lost and time or '0', gaps = lost and '1' or '0', latest = '0', pairs = 0,
  }
  redis.call('HSET', state, 'format', '1', 'epoch', build.epoch, 'created', time,
    'lost', build.lost, 'gaps', build.gaps, 'latest', '0', 'pairs', '0')
  redis.call('UNLINK', index)
  return build
end

-- bypassMemoryLimit lets the rest of the script write on a full server, which any
-- delete does. Deleting this key also empties the tiers that go by it instead of a lease.
local function bypassMemoryLimit()
  redis.call('UNLINK', prefix .. 'head')
end

-- finish ends a write, and returns its reply. It writes and announces even if nothing
-- has changed: the call may repeat one that no replica or tier has confirmed, and
-- WAIT covers earlier writes only if its own connection has made one since.
local function finish(build, ...)
  bypassMemoryLimit()
  if build then
    build.since = build.since or since
    redis.call('HSET', state, 'since', build.since)
    redis.call('HSETNX', builds, buildID, '1') -- the list may have been evicted
  end
  return { describe(build), announce(prefix, channel, notice), ... }
end
