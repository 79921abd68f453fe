-- Publishes a message as the next link of its channel's chain.
--
-- KEYS[1]  the head, which holds the token of the latest message
-- ARGV[1]  the channel
-- ARGV[2]  a fresh random token of 8 bytes
-- ARGV[3]  the message
-- ARGV[4]  the head's TTL in milliseconds
-- Reply    1
--
-- What is published is the token before, or 8 zero bytes if the head is lost,
-- then the new token, then the message.
--
-- Invariant: the head moves first, so a message that is not sent breaks the
-- chain, as one does that is lost on its way.
local head, channel, token, message, ttl = KEYS[1], ARGV[1], ARGV[2], ARGV[3], ARGV[4]

local previous = redis.call('GET', head)
if not previous or #previous ~= #token then previous = string.rep('\0', #token) end

-- A full server judges a script by its first write, and never refuses this one.
redis.call('PEXPIRE', head, ttl)
redis.call('SET', head, token, 'PX', ttl)
redis.call('PUBLISH', channel, previous .. token .. message)
return 1
