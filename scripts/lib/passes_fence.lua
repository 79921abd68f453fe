--#include lib/chunked.lua
--#include lib/log_members.lua

-- What passes_fence has read of the purge log; see lib/clock.lua. It holds for
-- the whole script.
local fence_log

-- quiet_since reports whether the log is known to have no member later than
-- `since`. In a batch, one look can answer that for many fills. Once a look has
-- found something, the log is taken for busy and there are no more.
local function quiet_since(since)
  if not fence_log then return false end
  if fence_log.quiet and fence_log.quiet <= since then return true end
  if fence_log.busy then return false end
  fence_log.busy = #call('ZRANGEBYSCORE', shard .. 'log', math.max(since, 0) + 1, '+inf', 'LIMIT', '0', '1') > 0
  if not fence_log.busy then fence_log.quiet = since end
  return not fence_log.busy
end

-- read_log returns the scores of `members`. The first call reads the log's own
-- state with the same command.
local function read_log(members, hold_off)
  local log, n = shard .. 'log', #members
  if fence_log then return chunked('ZMSCORE', log, members) end
  members[n + 1], members[n + 2], members[n + 3], members[n + 4] = 'epoch', 'floor', 'clock', 'holdoff'
  local scores = chunked('ZMSCORE', log, members)
  fence_log = {}
  if scores[n + 1] and scores[n + 2] and scores[n + 3] then
    fence_log = { epoch = -tonumber(scores[n + 1]), floor = -tonumber(scores[n + 2]), clock = scores[n + 3] }
    -- Purges keep the log long enough for the longest hold-off in use.
    if hold_off > -tonumber(scores[n + 4] or '0') then call('ZADD', log, -hold_off, 'holdoff') end
  end
  return scores
end

-- passes_fence reports whether a value may be stored under `key` and `tags`.
-- `lease` is the key's lease or false, and `hold_off` a number of microseconds.
-- If not, it also returns the cause, as one letter:
--
--   k  the key was written or deleted since the ticket, or its lease lapsed
--   p  a tag was purged since the ticket
--   l  a purge has a tag locked
--   h  a tag was purged, or the key deleted, within the hold-off before the ticket
--   t  the log does not go back to the ticket's time, less the hold-off
--   x  the log was lost, or a failover lost the script that issued the ticket
local function passes_fence(ticket, lease, key, tags, hold_off)
  local time, epoch, generation, holder = string.match(ticket, '^(%d+):(%d+):(%d+):(%d*)$')
  if not time or not lease then return false, 'k' end

  -- A ticket's time can be compared with the log's only if this server ran the
  -- script that issued it, which a promoted replica may not have. The lease is
  -- the proof, or else a member of the log; see store/ticket.lua.
  local proof
  if holder ~= '' then
    if lease ~= generation .. ':' .. holder then return false, 'k' end
  elseif string.match(lease, '^%d+') ~= generation then
    return false, 'k'
  elseif time ~= generation then
    proof = ticket_member(time)
  end
  time = tonumber(time)
  local since = time - hold_off

  local scores, checked = nil, 0
  if proof or not quiet_since(since) then
    local members = { '#' }
    for i = 1, #tags do members[i + 1] = '#' .. tags[i] end
    if hold_off > 0 then members[#members + 1] = key_member(key) end
    checked = #members
    members[checked + 1] = proof
    scores = read_log(members, hold_off)
  end

  if fence_log.epoch ~= tonumber(epoch) then return false, 'x' end
  local latest = 0
  for i = 1, checked do
    if scores[i] then latest = math.max(latest, tonumber(scores[i])) end
  end
  if latest > time then return false, latest > -tonumber(fence_log.clock) and 'l' or 'p' end
  if latest > since then return false, 'h' end
  if fence_log.floor > since then return false, 't' end
  if proof and not scores[checked + 1] then return false, 'x' end
  return true
end
