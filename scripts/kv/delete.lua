-- Deletes a key in a way that WAIT can confirm.
--
-- KEYS[1]  the key
-- Reply    1
--
-- Invariant: replicas are sent a write even if the key is missing here. An
-- earlier delete may not have reached them, and WAIT covers only this call's.
local key = KEYS[1]

redis.call('UNLINK', key) -- first, so that a full server cannot refuse
redis.call('SET', key, '', 'PX', 1)
redis.call('UNLINK', key)
return 1
