-- Says which commands the calling user may run, without running any. Unlike ACL
-- DRYRUN, that takes no administrative right.
--
-- KEYS  none, so that it runs on any node
-- ARGV  one command each, with its arguments, separated by spaces
--
-- Reply: for each command, 1 if it is allowed and 0 if not; or nothing, on a
-- server that has no ACLs.
--
-- Invariant: nothing is written.

local reply = {}
if not redis.REDIS_VERSION then return reply end
for i, command in ipairs(ARGV) do
  local words = {}
  for word in string.gmatch(command, '%S+') do words[#words + 1] = word end
  -- A command that was renamed away is an error, and as good as denied.
  local known, allowed = pcall(redis.acl_check_cmd, unpack(words))
  reply[i] = known and allowed and 1 or 0
end
return reply
