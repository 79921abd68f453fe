-- One step of a purge in the plain layout: a set whose members are whole key
-- names. For a single server only, since the members are in no common slot.
--
-- KEYS[1]  the set
-- ARGV     some of its members
-- Reply    the number of keys deleted
--
-- Invariant: a member leaves the set only after its key is gone.

local deleted = redis.call('UNLINK', unpack(ARGV))
redis.call('SREM', KEYS[1], unpack(ARGV))
return deleted
