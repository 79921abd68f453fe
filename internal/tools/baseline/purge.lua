-- The recipe's purge: deletes every member of some tag sets, then the sets.
-- KEYS: the sets. Reply: the number of entries removed.
local removed = 0
for _, set in ipairs(KEYS) do
  for _, entry in ipairs(redis.call('SMEMBERS', set)) do
    removed = removed + redis.call('DEL', entry)
  end
  redis.call('DEL', set)
end
return removed
