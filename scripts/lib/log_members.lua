-- The members of the purge log that are not tags; see lib/clock.lua. Their
-- second byte is 31, which no stored tag contains.

-- key_member stands for a deleted key. A long key is shortened to its digest.
local function key_member(key)
  return 'k\31' .. (#key > 40 and redis.sha1hex(key) or key)
end

-- ticket_member stands for the plain ticket that was issued at `time`.
local function ticket_member(time)
  return 't\31' .. time
end
