-- Reads or bumps version counters, starting those that are missing.
--
-- KEYS     the counters
-- ARGV[1]  '1' to bump, '0' to read
-- ARGV[2]  the counters' TTL in milliseconds, or '0' for none
-- ARGV[3…] for each counter, a fresh random integer in [0, 2^52)
-- Reply    each counter's version, as an integer below 2^53
--
-- Invariant: a counter that was lost does not start again at or just below a
-- value that it has had. It starts at the server's clock in microseconds plus
-- the random part, which covers a clock that stands still or runs behind.
local bump, ttl = ARGV[1] == '1', ARGV[2]
local largest = 2 ^ 53 - 1

-- current returns a counter's version, or nil if the key is missing, holds
-- something else, or is too large to bump.
local function current(key)
  local text = redis.pcall('GET', key)
  if type(text) == 'table' and text.err and not string.find(text.err, 'WRONGTYPE', 1, true) then
    error(text)
  end
  if type(text) == 'string' and string.find(text, '^[1-9]%d*$') and #text <= 16 and tonumber(text) < largest then
    return tonumber(text)
  end
  -- A full server lets a script write anything once it has sent a DEL. So a bump
  -- always succeeds there, while a read cannot start a missing counter.
  if bump or text ~= false then
    redis.call('DEL', key)
  end
end

local function start(key, random)
  local now = redis.call('TIME')
  local version = now[1] * 1000000 + now[2] + random
  if ttl == '0' then
    redis.call('SET', key, string.format('%.0f', version), 'NX')
  else
    redis.call('SET', key, string.format('%.0f', version), 'NX', 'PX', ttl)
  end
  return version
end

-- renew never shortens a TTL, which another client may have chosen. A read renews
-- only once a thousandth is used up, so that hot counters are not replicated
-- on every read. A bump always writes here, which lets its INCR pass a full
-- server.
local function renew(key)
  local left = redis.call('PTTL', key)
  if ttl == '0' or left == -1 then
    if bump or left ~= -1 then
      redis.call('PERSIST', key)
    end
  elseif bump or left < ttl * 0.999 then
    redis.call('PEXPIRE', key, string.format('%.0f', math.max(left, tonumber(ttl))))
  end
end

local versions = {}
for i, key in ipairs(KEYS) do
  local version = current(key)
  if version then
    renew(key)
  else
    version = start(key, tonumber(ARGV[2 + i]))
  end
  versions[i] = bump and redis.call('INCR', key) or version
end
return versions
