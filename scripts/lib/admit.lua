--#include lib/chunked.lua
--#include lib/header.lua
--#include lib/ticket.lua

-- unspoilt is the fence: since the ticket was taken, less `hold_off`, the key
-- has not been written and neither the tags nor the empty tag purged.
local function unspoilt(ticket, lease, tags, hold_off)
  local time, epoch, generation = string.match(ticket, '^(%d+):(%d+):(%d+):')
  if not time or not lease or string.match(lease, '^%d+') ~= generation then return false end
  local members = { 'epoch', 'floor', '#' }
  for i, tag in ipairs(tags) do members[i + 3] = '#' .. tag end
  local scores, since = chunked('ZMSCORE', shard .. 'log', members), tonumber(time) - hold_off
  if not scores[1] or not scores[2] then return false end
  if -tonumber(scores[1]) ~= tonumber(epoch) or -tonumber(scores[2]) > since then return false end
  for i = 3, #members do
    if scores[i] and tonumber(scores[i]) > since then return false end
  end
  return true
end

-- admit reads the writes in ARGV[5..] and writes nothing. It returns those that
-- may be stored, a '1' or '0' for each of all, and the leases that are over.
--
-- ARGV[4]   hold-off in microseconds
-- ARGV[5..] for each write: key, entry, milliseconds to live or '' for ever,
--           ticket or '' for no fence
local function admit()
  local writes, verdicts, ended = {}, '', {}
  for at = 5, #ARGV, 4 do
    local key, entry, ticket = ARGV[at], ARGV[at + 1], ARGV[at + 3]
    local name, tags = shard .. 'l:' .. key, tags_of(entry, header_end(entry))
    local lease = ticket ~= '' and call('GET', name)
    local admitted = ticket == '' or unspoilt(ticket, lease, tags, tonumber(ARGV[4]))
    if admitted then writes[#writes + 1] = { key = key, entry = entry, ttl = ARGV[at + 2], tags = tags } end
    if admitted or (lease and holds(ticket, lease)) then ended[#ended + 1] = name end
    verdicts = verdicts .. (admitted and '1' or '0')
  end
  return writes, verdicts, ended
end
