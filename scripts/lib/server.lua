-- What a script can find out about its server. Each answer errs on the safe side:
-- a server that does not tell is a real one, and may evict any key.

-- is_miniredis recognises miniredis by its Lua interpreter and by the words in
-- which it refuses this section of INFO.
local function is_miniredis()
  if not rawget(_G, '_GOPHER_LUA_VERSION') then return false end
  local reply = redis.pcall('INFO', 'memory')
  return type(reply) == 'table' and string.find(reply.err or '', 'section (memory) is not supported', 1, true) ~= nil
end

-- may_evict_any_key is false only if the server is known to keep keys that have
-- no TTL. The list is that of EvictsAnyKey in package epoch.
local function may_evict_any_key()
  local reply = redis.pcall('INFO', 'memory')
  if type(reply) ~= 'string' then return not is_miniredis() end
  local policy = string.match(reply, 'maxmemory_policy:(%S+)')
  return policy ~= 'noeviction' and policy ~= 'volatile-lru' and policy ~= 'volatile-lfu'
    and policy ~= 'volatile-random' and policy ~= 'volatile-ttl'
end
