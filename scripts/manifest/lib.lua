-- Shared by the manifest's scripts; not an operation.
--
-- KEYS  the build's state, its index, the list of builds, and their common prefix
-- ARGV  1, 2: see lib/origin.lua
--       3: the build's ID
--       4: '1' if the caller has seen the build exist, else '0'
--
-- Keys start with te:NS:manifest:{NS}, and none has a TTL. Beside that of
-- lib/announce.lua, they are:
--
--   first     the run of the server that the namespace began on
--   builds    a hash from each build's ID to its format
--   state:ID  a hash with all that decides a rebuild, so it is there in full or not at all
--   index:ID  a sorted set of LENGTH,TAG:PATH for each pair, with score 0. It only speeds
--             up the listing of a tag's paths, and is complete if it has `pairs` members.
--
-- A state has these fields. Times are in milliseconds.
--
--   format          1
--   epoch, created  an ID that is new each time the state is created, and that time
--   lost, gaps      the time of a loss, or 0; 1 from a loss until an import
--   cleared         the time of the last Clear, if any
--   origin          the server that it is on, as in lib/origin.lua; may be missing
--   rolled_back     when it was last found on a server that may have gone back, if ever
--   latest, pairs   the latest revalidation of any tag; the number of pairs
--   p:PATH          without the leading slash: w (all tags) or p (partial), / or - for
--                   that slash, then TIME,LENGTH,TAG for each pair
--   t:TAG           TIME,PATHS
--   u:XXX           FLOOR,TIME,SHA1 for tags without pairs; see unpaired
--#include lib/origin.lua
--#include lib/announce.lua
local call = redis.call
--#include lib/chunked.lua
local state, index, builds, prefix = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local buildID, seen = ARGV[3], ARGV[4] == '1'

-- A step stops after the path that takes it past this many tags.
local BUDGET = 1000

-- tostring would round to 14 digits.
local function digits(n)
  return string.format('%.0f', n)
end

-- now is the server's time in milliseconds, rounded up, so that it is later
-- than anything that has already happened.
local function now()
  local time = redis.call('TIME')
  return tonumber(time[1]) * 1000 + math.floor(tonumber(time[2]) / 1000) + 1
end

-- cut returns the text from position `at` to the next comma, and the position
-- after that comma.
local function cut(text, at)
  local comma = string.find(text, ',', at, true)
  return string.sub(text, at, comma - 1), comma + 1
end

-- parsePathEntry returns the tags in a path's entry, and their pairs' times.
local function parsePathEntry(entry)
  local tags, times, at = {}, {}, 3
  while at <= #entry do
    local n, size = #tags + 1, nil
    times[n], at = cut(entry, at)
    size, at = cut(entry, at)
    tags[n] = string.sub(entry, at, at + tonumber(size) - 1)
    at = at + tonumber(size)
  end
  return tags, times
end

-- parseTag returns the time and the number of paths in a tag's field.
local function parseTag(value)
  local time, at = cut(value, 1)
  return tonumber(time), tonumber(string.sub(value, at))
end

-- A tag without pairs may be revalidated just before its first pair arrives, so
-- its time is kept. Most such tags never get a pair, so to bound the memory they
-- are hashed into 4,096 fields. Each has the digest and time of the last tag that
-- was written to it, its occupant, and a floor: the latest time of all earlier
-- ones. unpaired returns the tag's field and digest, the floor, and the occupant's
-- digest and time.
local function unpaired(tag, pending)
  local digest = redis.sha1hex(tag)
  local field = 'u:' .. string.sub(digest, 1, 3)
  local value = pending[field] or redis.call('HGET', state, field) or '0,0,'
  local floor, at = cut(value, 1)
  local time, rest = cut(value, at)
  return field, digest, tonumber(floor), string.sub(value, rest), tonumber(time)
end

local function hasEvicted()
  local stats = redis.pcall('INFO', 'stats')
  return type(stats) == 'string' and string.find(stats, '\nevicted_keys:[1-9]') ~= nil
end

-- existedBefore reports a sign that a build without state has had one.
local function existedBefore()
  return seen or redis.call('EXISTS', index) == 1 or redis.call('HEXISTS', builds, buildID) == 1
end

-- mayBeLost also allows for a server that has evicted every trace.
local function mayBeLost()
  return existedBefore() or (hasEvicted() and may_evict_any_key())
end

-- bypassMemoryLimit lets the rest of the script write on a full server, which any
-- delete does. Nothing uses this key any more.
local function bypassMemoryLimit()
  redis.call('UNLINK', prefix .. 'head')
end

-- readBuild returns the build's own fields, or nil if it has no state.
local function readBuild()
  local f = redis.call('HMGET', state, 'format', 'epoch', 'origin', 'created', 'lost', 'gaps', 'latest', 'pairs', 'cleared', 'rolled_back')
  if not f[1] then
    return nil
  end
  if f[1] ~= '1' then
    error('manifest format ' .. f[1] .. ' is not supported')
  end
  return {
    epoch = f[2], origin = f[3], created = tonumber(f[4]), lost = tonumber(f[5]), gaps = tonumber(f[6]),
    latest = tonumber(f[7]), pairs = tonumber(f[8]), cleared = tonumber(f[9] or 0), rolled_back = tonumber(f[10] or 0),
  }
end

local build = readBuild()

-- raise moves a time of the build forward, and never back.
local function raise(name, time)
  build[name] = math.max(build[name], time)
  redis.call('HSET', state, name, digits(build[name]))
end

-- adopt notes that the build is on this server, and whether revalidations may have
-- been undone on the way. The registry of tiers has then gone back too.
local function adopt(rolledBack)
  redis.call('HSET', state, 'origin', origin)
  redis.call('SET', prefix .. 'first', run, 'NX')
  if rolledBack then
    raise('rolled_back', now())
    forget_tiers(prefix)
  end
end

-- This is all that a script which only reads may write.
if build and build.origin ~= origin then
  if select(2, check(build.origin)) == 'ask' then return ASK_PRIMARIES end
  bypassMemoryLimit()
  adopt(rollback ~= '')
end

-- reply returns `rollback`, the build's status, and the script's own values. The status
-- is the epoch, empty for a build without state; the server's run; and a list of created,
-- the later of lost and rolled_back, cleared, gaps, latest and pairs.
local function reply(...)
  if not build then
    return { rollback, '', run, { 0, 0, 0, mayBeLost() and 1 or 0, 0, 0 }, ... }
  end
  local lost = keep_all and build.lost or math.max(build.lost, build.rolled_back)
  return { rollback, build.epoch, run, { build.created, lost, build.cleared, build.gaps, build.latest, build.pairs }, ... }
end
