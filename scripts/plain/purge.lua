-- One step of a purge in the plain layout: a set whose members are whole key
-- names. For a single server only, since the members are in no common slot.
--
-- KEYS[1]  the set
-- ARGV[1]  the SSCAN cursor, 0 at first
-- ARGV[2]  about how many members to take
-- Reply    {next cursor, members taken, keys deleted}
--
-- Invariant: a member leaves the set only after its key is gone.

local page = redis.call('SSCAN', KEYS[1], ARGV[1], 'COUNT', ARGV[2])
local members, deleted = page[2], 0

-- A compactly encoded set comes back whole, whatever COUNT says.
local chunk = 1000
for first = 1, #members, chunk do
  local last = math.min(first + chunk - 1, #members)
  deleted = deleted + redis.call('UNLINK', unpack(members, first, last))
  redis.call('SREM', KEYS[1], unpack(members, first, last))
end
return {page[1], #members, deleted}
