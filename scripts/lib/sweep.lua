--#include lib/sift.lua

-- sweep drops dead members and empty sets. It samples, and goes on only where
-- it finds dirt, so a clean index costs a few commands and a dirty one is
-- cleaned faster than it grows. It needs no cursor and no long-lived process.
--
-- `effort` bounds the members examined in each of its two parts. `written` is
-- a tag just written to, or nil. Returns the members examined and removed.
local function sweep(effort, written)
  local registry, queue = shard .. 'tags', shard .. 'big'
  local BIG, FIRST_SAMPLE = 64, 4
  local examined, removed, budget = 0, 0, effort

  -- clean takes ever larger samples of a set while a quarter of each is dead.
  -- Returns the dead members found, whether the set may hold more than were
  -- looked at, and whether it is now empty.
  local function clean(set, tag)
    local size, found = FIRST_SAMPLE, 0
    while true do
      local members = call('SRANDMEMBER', set, size)
      local live, dead, left = sift(members, tag, budget)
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

  -- Large sets take turns, because a random choice of tags would seldom find a
  -- few of them among a million small ones. Their score is the sweep at which
  -- they are due, and the empty member counts sweeps, negated. A set that is
  -- still dirty when the budget ends keeps its place at the front.
  if written and not call('ZSCORE', queue, written) then enqueue_if_big(written) end
  local now, tidy = -tonumber(call('ZINCRBY', queue, -1, '')), 0
  while tidy < 2 and budget > 0 do
    local tag, size, found = call('ZRANGEBYSCORE', queue, 0, now, 'LIMIT', 0, 1)[1], 0, 0
    if not tag then break end
    for _, set in ipairs({ shard .. 'd:' .. tag, shard .. 't:' .. tag }) do
      local members = call('SCARD', set)
      if members > 0 and budget > 0 then found = found + clean(set, tag) end
      size = size + members
    end
    if budget <= 0 and found >= FIRST_SAMPLE then break end
    if found < FIRST_SAMPLE then tidy = tidy + 1 end
    if size - found > BIG then
      -- A clean set can wait while the index grows by a thirtieth of its size.
      call('ZADD', queue, now + 1 + (found == 0 and math.floor(size / 8000) or 0), tag)
    else
      call('ZREM', queue, tag)
    end
  end

  -- Random tags cost one credit each, and dirt earns more: the walk keeps itself
  -- going while two sets in five are dead. Credit that is left when the budget
  -- ends waits for the next sweep.
  budget = effort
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
  return examined, removed
end
