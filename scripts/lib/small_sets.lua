--#include lib/live_members.lua

-- visit_small_sets calls purge_set(live, set) for each of `tags` whose set it can
-- examine whole, with the names of its live entries. That returns a count. No
-- one tag may use up the budget that the others need.
--
-- Returns a list of pairs, and the tags that it has finished. A pair is a tag's
-- index from 0, then its count, or -1 if the tag is unfinished: its set is large,
-- or a purge is draining it. A tag with no set on this shard has no pair.
local function visit_small_sets(tags, budget, purge_set)
  local n, sets = #tags, {}
  local live_prefix, detached_prefix = shard .. 't:', shard .. 'd:'
  for i = 1, n do sets[2 * i - 1], sets[2 * i] = live_prefix .. tags[i], detached_prefix .. tags[i] end
  local counts, finished = {}, {}
  local unvisited = call('EXISTS', unpack(sets)) -- sets, live or detached
  if unvisited == 0 then return counts, finished end

  -- On a Cluster most tags have no set here, and the registry tells which do. It
  -- is only a hint: a set that it has lost stays unvisited, and is found below.
  local registered = 2 * unvisited < n and call('SMISMEMBER', shard .. 'tags', unpack(tags))
  local most, visited = math.max(math.floor(budget / unvisited), 32), {}
  local one_more = string.format('%d', most + 1)

  local function visit(i)
    local members = call('SRANDMEMBER', sets[2 * i - 1], one_more)
    if #members == 0 then return end
    if #members > most then
      budget = budget - most / 4
      return
    end
    local live, dead
    live, dead, budget = split_live_and_dead(members, tags[i], budget)
    if #live + #dead < #members then return end
    local at = #counts
    counts[at + 1], counts[at + 2] = i - 1, purge_set(live, sets[2 * i - 1])
    visited[i], unvisited = true, unvisited - 1
  end

  for i = 1, n do
    if budget <= 0 or unvisited == 0 then break end
    -- A tag that fails stays unfinished, so only its own caller meets the error.
    if not registered or registered[i] == 1 then pcall(visit, i) end
  end
  if #counts == 2 * n and unvisited == 0 then return counts, tags end

  -- Find the tags whose sets are still unvisited. They are unfinished.
  for i = 1, n do
    local left = unvisited > 0 and call('EXISTS', unpack(sets, visited[i] and 2 * i or 2 * i - 1, 2 * i)) or 0
    if left > 0 then
      local at = #counts
      counts[at + 1], counts[at + 2], unvisited = i - 1, -1, unvisited - left
    elseif visited[i] then
      finished[#finished + 1] = tags[i]
    end
  end
  return counts, finished
end
