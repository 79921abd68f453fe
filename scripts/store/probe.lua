-- Tries what every other script relies on: a key that it has not declared.
--
-- KEYS[1]  a shard's prefix, which is never a key
--
-- Reply: {the server's refusal or '', 1 on miniredis and else 0}.
--
-- Invariant: nothing is written.

--#include lib/server.lua

local reply = redis.pcall('GET', KEYS[1] .. 'undeclared')
return { type(reply) == 'table' and reply.err or '', is_miniredis() and 1 or 0 }
