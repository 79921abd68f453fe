-- Says which commands the server has and the calling user may run. Unlike ACL
-- DRYRUN and COMMAND INFO, that takes no further right.
--
-- KEYS  none, or one that chooses a Cluster's node
-- ARGV  one command each, with its arguments, separated by spaces
--
-- Reply: for each command, 'allowed', 'denied', 'missing', or 'present' on a
-- server that does not tell scripts about rights.
--
-- Invariant: nothing is written.

local function check(words)
  if rawget(redis, 'acl_check_cmd') then
    local known, allowed = pcall(redis.acl_check_cmd, unpack(words))
    return not known and 'missing' or allowed and 'allowed' or 'denied'
  end
  -- Without its arguments, a command that exists is refused for another reason.
  local _, reply = pcall(redis.pcall, words[1])
  local refusal = string.lower(type(reply) == 'table' and reply.err or '')
  return string.find(refusal, 'unknown.* command') and 'missing' or 'present'
end

local reply = {}
for i, command in ipairs(ARGV) do
  local words = {}
  for word in string.gmatch(command, '%S+') do words[#words + 1] = word end
  reply[i] = check(words)
end
return reply
