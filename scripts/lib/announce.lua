-- announce publishes a notice and links it into a chain: the key `head` holds
-- the 16-byte token of the latest notice, and each notice names the one before
-- it, so a subscriber can prove that it has missed none.
--
-- `notice` is the new token followed by the body. The first command is a SET,
-- which a full server refuses unless the script has already written.
-- Returns the previous token.
local function announce(head, channel, notice)
  local previous = redis.call('SET', head, string.sub(notice, 1, 16), 'GET') or '----------------'
  redis.call('PUBLISH', channel, '\1' .. previous .. notice)
  return previous
end
