-- One bounded step of the purge of large tags, on one shard.
--
-- KEYS     see lib/names.lua
-- ARGV     see lib/purge_step.lua; the tags are the same in every step
-- ARGV[7]  place: where the last step stopped, or ''
--
-- Reply: {entries removed, place or '' when the shard is done, 1 if this step
-- locked the tags}. With the stage 'alone' it locks them unless it is done.
--
-- A set that fits the budget goes at once. A larger one is renamed to d:TAG and
-- drained there, so writers cannot keep the purge going. Every purger of the tag
-- finds it under that name and empties it before it turns to the live set.
--
-- Invariant: an entry is deleted before its membership, and only if it carries
-- the tag now. A tag is done when a set is empty, never because a cursor has
-- ended: cursors do not survive a failover.

--#include lib/names.lua
--#include lib/overdraft.lua
--#include lib/purge_step.lua
--#include lib/live_members.lua

local budget, removed = tonumber(ARGV[6]), 0

-- The place is: the tag's index, whether the detached set is this purger's
-- own, and a cursor into it.
local index, own, cursor = string.match(ARGV[7], '^(%d+) (%d) (%d+)$')
index, own, cursor = tonumber(index or '1'), own == '1', cursor or '0'

-- remove deletes the entries of members that carry the tag, as far as the budget
-- goes, and returns how many members it dealt with.
local function remove(members, tag)
  local live, dead, left = split_live_and_dead(members, tag, budget)
  budget = left
  if #live > 0 then removed = removed + call('UNLINK', unpack(live)) end
  return #live + #dead
end

-- drain works on a detached set and reports whether it is gone.
local function drain(set, tag)
  if call('EXISTS', set) == 0 then return true end
  -- SSCAN returns a few more members than it is asked for.
  local page = call('SSCAN', set, cursor, 'COUNT', math.max(math.floor(budget) - 8, 1))
  local members = page[2]
  local count = remove(members, tag)
  if count > 0 then call('SREM', set, unpack(members, 1, count)) end
  if count == #members then cursor = page[1] end
  return call('EXISTS', set) == 0
end

local emptied = {}
while index <= #tags and budget > 0 do
  local tag = tags[index]
  local set, detached = shard .. 't:' .. tag, shard .. 'd:' .. tag
  if not drain(detached, tag) then break end

  local size = call('SCARD', set)
  if not own and size > 0 and size <= budget then
    local members = call('SMEMBERS', set)
    local count = remove(members, tag)
    if count == size then call('UNLINK', set) else call('SREM', set, unpack(members, 1, count)) end
    size = size - count
  end
  if own or size == 0 then
    if size == 0 then emptied[#emptied + 1] = tag end
    index, own, budget = index + 1, false, budget - 2
  else
    call('ZADD', shard .. 'big', 'NX', 0, tag) -- so that the sweep finds it if this purger dies
    call('RENAME', set, detached)
    own, budget = true, math.min(budget, 128) -- a large set's members cost more
  end
  cursor = '0'
end
if #emptied > 0 then
  call('SREM', shard .. 'tags', unpack(emptied))
  call('ZREM', shard .. 'big', unpack(emptied))
end

local stage, place = ARGV[4], ''
if index <= #tags then
  place = string.format('%d %d %s', index, own and 1 or 0, cursor)
  if stage == 'alone' then stage = 'first' end
end
end_step(stage, removed > 0)
return { removed, place, stage == 'first' and 1 or 0 }
