-- One bounded step of the sweep, which drops dead members and empty sets. It takes
-- samples, and goes on only where many members are dead. So a clean index costs a
-- few commands, and no process has to keep a cursor.
--
-- KEYS     see lib/state.lua
-- ARGV[1]  ''
-- ARGV[2]  a tag that was just written to, or ''
--
-- Reply: {members examined, members removed, progress}. The step has two parts, each
-- with its own budget. Progress is -1 if both finished. Otherwise it is how many
-- members and empty sets the slower one got through, which is fewer when keys or
-- lists of tags are long.
--
-- Invariant: no live membership is removed.

--#include lib/live_members.lua

local BUDGET, BIG, FIRST_SAMPLE = 1000, 64, 4
local registry, queue = shard .. 'tags', shard .. 'big'
local examined, removed, empty_sets, budget = 0, 0, 0, 0

-- clean takes ever larger samples of a set while a quarter of each is dead.
-- Returns the dead members found, whether the set may hold more than were looked
-- at, and whether it is now empty.
local function clean(set, tag)
  local size, found = FIRST_SAMPLE, 0
  while true do
    local members = call('SRANDMEMBER', set, size)
    local live, dead, left = split_live_and_dead(members, tag, budget)
    budget, examined, found = left - 1, examined + #live + #dead, found + #dead
    if #dead > 0 then removed = removed + call('SREM', set, unpack(dead)) end
    if #members < size or 4 * #dead < size or budget <= 0 then
      return found, #members == size, #members < size and #dead == #members
    end
    size = math.min(2 * size, 128)
  end
end

local function enqueue_if_big(tag)
  if call('SCARD', shard .. 't:' .. tag) > BIG then call('ZADD', queue, 'NX', 0, tag) end
end

-- Large sets take turns, because a random choice of tags would seldom find a few of
-- them among a million small ones. A tag's score in the queue is the step at which
-- it is due. The empty member counts the steps, negated. A set that still has many
-- dead members when the budget ends keeps its place at the front.
local function sweep_big_sets()
  local now, clean_sets = -tonumber(call('ZINCRBY', queue, -1, '')), 0
  while clean_sets < 2 and budget > 0 do
    local tag, size, found = call('ZRANGEBYSCORE', queue, 0, now, 'LIMIT', 0, 1)[1], 0, 0
    if not tag then break end
    for _, set in ipairs({ shard .. 'd:' .. tag, shard .. 't:' .. tag }) do
      local members = call('SCARD', set)
      if members > 0 and budget > 0 then found = found + clean(set, tag) end
      size = size + members
    end
    if budget <= 0 and found >= FIRST_SAMPLE then break end
    if found < FIRST_SAMPLE then clean_sets = clean_sets + 1 end
    if size - found > BIG then
      -- A clean set can wait while the index grows by a thirtieth of its size.
      call('ZADD', queue, now + 1 + (found == 0 and math.floor(size / 8000) or 0), tag)
    else
      call('ZREM', queue, tag)
    end
  end
end

-- Sample random tags, and keep going while two in five of their members are dead.
-- `credit` is the number of tags still to sample: each takes one off, and its dead
-- members add to it. What is left when the budget ends is saved for the next step.
local function sweep_random_tags()
  local saved = tonumber(call('GET', shard .. 'credit') or '0') or 0
  local credit = saved + 4
  while credit >= 1 and budget > 0 do
    local wanted = math.min(math.floor(credit), 64)
    local tags, gone = call('SRANDMEMBER', registry, wanted), {}
    if #tags == 0 then
      credit = 0
      break
    end
    local before, queued = removed, call('ZMSCORE', queue, unpack(tags))
    for i, tag in ipairs(tags) do
      if budget <= 0 then break end
      credit = credit - 1
      if not queued[i] then
        local seen = examined
        local found, more, empty = clean(shard .. 't:' .. tag, tag)
        if more then
          enqueue_if_big(tag)
        elseif empty and select(3, clean(shard .. 'd:' .. tag, tag)) then
          gone[#gone + 1] = tag
        end
        seen = math.min(examined - seen, FIRST_SAMPLE)
        if seen == 0 then empty_sets = empty_sets + 1 end
        credit = credit + 2.5 * (seen == 0 and 1 or found / seen)
      end
    end
    if #gone > 0 then call('SREM', registry, unpack(gone)) end
    if #tags < wanted and removed == before then credit = 0 end -- it has seen them all
  end
  credit = math.min(math.floor(credit), 128)
  if credit > 0 then
    call('SET', shard .. 'credit', credit)
  elseif saved > 0 then
    call('UNLINK', shard .. 'credit')
  end
end

allow_writes_when_full()
if ARGV[2] ~= '' and not call('ZSCORE', queue, ARGV[2]) then enqueue_if_big(ARGV[2]) end

local progress = -1
for _, part in ipairs({ sweep_big_sets, sweep_random_tags }) do
  local before = examined + empty_sets
  budget = BUDGET
  part()
  local done = examined + empty_sets - before
  if budget <= 0 and (progress < 0 or done < progress) then progress = done end
end
return { examined, removed, progress }
