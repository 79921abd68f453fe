-- Reads or bumps version counters.
--
-- KEYS       the counters
-- ARGV[1…2]  see lib/origin.lua
-- ARGV[3]    'read' and 'bump' start missing counters; 'peek' writes nothing
-- ARGV[4]    the counters' TTL in milliseconds, or '0' for none
-- ARGV[5]    a fresh random integer in [0, 2^52)
-- Reply      rollback, and each counter's version: an integer below 2^53, or 0 for none
--
-- A counter, te:NS:counter1:SCOPE, is its version, a '?' if later versions may have been
-- lost, and its origin. A bare integer is from before there were origins. A value's key
-- is te:NS:key1:SCOPE:vN:KEY; see Versioned in package keyname.
--
-- Invariant: a counter that was lost or went back never counts through a version that
-- it has had. It starts anew at the server's clock in microseconds plus the random
-- part, which covers a clock that stands still or runs behind.
--#include lib/origin.lua
local mode, ttl = ARGV[3], tonumber(ARGV[4])

local function parse(text)
  local digits, doubt = string.match(text or '', '^([1-9]%d*)(%??)$')
  local version = digits and tonumber(digits)
  if version and version < 2 ^ 53 - 1 then return version, doubt ~= '' end
end

local function new_version()
  local now = redis.call('TIME')
  return now[1] * 1000000 + now[2] + ARGV[5]
end

-- save never shortens a TTL, which another client may have chosen. A full server
-- refuses only a counter that is new, and no bump: it judges a script by its first
-- write, and never refuses a delete.
local function save(key, version, doubtful, left)
  if mode == 'bump' or left ~= -2 then redis.call('UNLINK', key) end
  local text = string.format('%.0f', version) .. (doubtful and '?' or '') .. origin
  if ttl == 0 or left == -1 then
    redis.call('SET', key, text)
  else
    redis.call('SET', key, text, 'PX', string.format('%.0f', math.max(left, ttl)))
  end
end

local reply, stored = {''}, redis.call('MGET', unpack(KEYS))
for i, key in ipairs(KEYS) do
  local text, kind = check(stored[i])
  if kind == 'ask' then return ASK_PRIMARIES end
  local version, doubtful = parse(text)
  doubtful = doubtful or kind == 'doubtful'
  if mode ~= 'peek' then
    local left = redis.call('PTTL', key)
    if not version or mode == 'bump' then
      if not version and left == -1 then left = 0 end -- what was there is no counter
      version = version and not doubtful and version + 1 or new_version()
      save(key, version, false, left)
    elseif kind or left ~= -1 and (ttl == 0 or left < ttl * 0.999) then
      -- Waiting for a thousandth of the TTL keeps most reads from being replicated.
      save(key, version, doubtful, left)
    end
  end
  reply[i + 1] = version or 0
end
reply[1] = rollback
return reply
