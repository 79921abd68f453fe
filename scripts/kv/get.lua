-- Reads keys.
--
-- KEYS       the keys
-- ARGV[1…2]  see lib/origin.lua
-- Reply      rollback, and each key's value or nil
--
-- A value of another origin is deleted or given this one, if the server allows.
--#include lib/origin.lua
local reply, stored = {''}, redis.call('MGET', unpack(KEYS))
for i, key in ipairs(KEYS) do
  local value, kind = check(stored[i])
  if kind == 'ask' then
    return ASK_PRIMARIES
  elseif kind == 'lost' then
    redis.pcall('UNLINK', key)
  elseif kind then
    redis.pcall('SET', key, value .. origin, 'KEEPTTL')
  end
  reply[i + 1] = value
end
reply[1] = rollback
return reply
