-- The tag-set store's part of store/step.lua.
--
-- A set that fits the budget goes at once. A larger one is renamed to d:TAG and drained
-- there, so writers cannot keep the purge going. Every purger of the tag finds it under
-- that name, and empties it before it turns to the live set. A soft purge must leave
-- the members in their set, so it scans a large one instead.
--
-- A cursor is a letter and a cursor of SSCAN:
--
--   a  draining another purger's set; the live one is still to come
--   b  scanning the live set, for a soft purge
--   c  draining the last set

--#include lib/chunked.lua
--#include lib/live_members.lua

local budget, emptied, mark = ARGV[8] + 0, {}, nil
local most = math.max(math.floor(budget / tag_count), 32) -- no one tag may use up the budget
local any_detached = count_keys('d:') > 0
local removed -- for the present tag

if mode == 'soft' then
  --#include tagset/lib_mark.lua
end

local function remove(live)
  removed = removed + #live
  chunked('UNLINK', nil, live)
end

-- drain deletes a page of a detached set. It returns the next cursor, or nil once the set
-- is gone. The end of a scan would not do: cursors do not survive a failover.
local function drain(set, tag, cursor)
  local page = call('SSCAN', set, cursor, 'COUNT', math.max(math.floor(math.min(budget, most)) - 8, 1)) -- it returns a few more
  local members, live, dead = page[2], nil, nil
  live, dead, budget = split_live_and_dead(members, tag, budget)
  remove(live)
  if #live + #dead == #members then cursor = page[1] end
  for i = #members, #live + #dead + 1, -1 do members[i] = nil end
  chunked('SREM', set, members)
  return call('EXISTS', set) == 1 and cursor or nil
end

-- purge works on one tag, and returns its next cursor.
local function purge(tag, stage, cursor)
  local set = shard .. 't:' .. tag
  if stage == 'b' then
    local page = call('SSCAN', set, cursor, 'COUNT', math.floor(most / 2))
    removed, budget = mark((split_live_and_dead(page[2], tag, math.huge))), budget - 2 * #page[2]
    -- A hard purge may have renamed the set meanwhile, and its purger may have died.
    return page[1] == '0' and 'c0' or 'b' .. page[1]
  end
  local further = any_detached and drain(shard .. 'd:' .. tag, tag, cursor)
  if further then return stage .. further end

  local members = call('SRANDMEMBER', set, stage == 'c' and 1 or most + 1)
  if #members == 0 then
    if any_detached then emptied[#emptied + 1] = tag end
    return ''
  elseif stage == 'c' then
    return ''
  elseif #members <= most then
    local live, dead
    live, dead, budget = split_live_and_dead(members, tag, budget)
    if #live + #dead == #members and mark then
      removed = removed + mark(live)
      return ''
    elseif #live + #dead == #members then
      live[#live + 1], emptied[#emptied + 1], removed = set, tag, removed - 1
      remove(live)
      return ''
    end
  end
  if mark then return 'b0' end
  call('ZADD', shard .. 'big', 'NX', 0, tag) -- so that the sweep finds it if this purger dies
  call('RENAME', set, shard .. 'd:' .. tag)
  budget = budget - #members / 4
  return 'c0'
end

finished_any = false
for i, tag in ipairs(tags) do
  local cursor = ARGV[first_tag + tag_count + i - 1] or 'a0'
  removed = 0
  if cursor ~= '' and budget > 0 then
    cursor = purge(tag, string.sub(cursor, 1, 1), string.sub(cursor, 2))
    finished_any = finished_any or cursor == ''
  end
  if removed > 0 or cursor ~= '' then reply[#reply + 1], reply[#reply + 2], reply[#reply + 3] = i - 1, removed, cursor end
end
if #emptied > 0 then call('SREM', shard .. 'tags', unpack(emptied)) end
finished_any = finished_any or first_tag > 11
