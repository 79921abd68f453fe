-- Tries what every other script relies on: a key that it has not declared.
--
-- KEYS[1]  a shard's prefix, which is never a key
--
-- Reply: the server's refusal, or ''.
--
-- Invariant: nothing is written.

local reply = redis.pcall('GET', KEYS[1] .. 'undeclared')
return type(reply) == 'table' and reply.err or ''
