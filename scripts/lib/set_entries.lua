--#include lib/chunked.lua
--#include lib/put.lua
--#include lib/staged.lua

-- The arguments of tagset/set.lua and tagset/fill.lua start alike:
--
-- ARGV[1]   channel
-- ARGV[2]   notice that names the keys
-- ARGV[3]   N, the number of entries, at most 1,000
-- ARGV[4]   S, the number of tags that are given once for several entries
-- ARGV[5]   '1' if the entries are staged; see lib/staged.lua
-- then      N keys, and N entries or names of staged entries
-- then      S times: the tag, a count, and that many keys. A count of 0 stands
--           for all N.
-- then      the other tags, in runs that cover the entries in order. A run is:
--           milliseconds to live or '' for ever, a number of entries, a number
--           of tags, and that many tags for each entry.
--
-- Each tag of an entry must be named once, in either place. The layout keeps the
-- arguments few, because Lua copies and hashes each.
local ARGV, count, staged = ARGV, tonumber(ARGV[3]), ARGV[5] == '1'
local first_key, last_key = 6, 5 + count

-- entries_are_there reports false if a staged entry is missing.
local function entries_are_there()
  return not staged or find_staged(unpack(ARGV, last_key + 1, last_key + count))
end

-- key_names returns the keys' names in a family, such as 'e:'.
local function key_names(family)
  local names, prefix = { unpack(ARGV, first_key, last_key) }, shard .. family
  for i = 1, count do names[i] = prefix .. names[i] end
  return names
end

-- set_entries registers each entry under its tags and then stores it under its name.
-- It returns the number of new memberships.
local function set_entries(names)
  local sets, store, added, grown = shard .. 't:', staged and put_staged or put, 0, {}
  local at = last_key + count + 1
  for _ = 1, tonumber(ARGV[4]) do
    local tag, keys = ARGV[at], tonumber(ARGV[at + 1])
    local from, to = at + 2, at + 1 + keys
    at = to + 1
    if keys == 0 then from, to = first_key, last_key end
    local new = call('SADD', sets .. tag, unpack(ARGV, from, to))
    if new > 0 then added, grown[#grown + 1] = added + new, tag end
  end

  local done = 0
  while done < count do
    local ttl, run, tags = ARGV[at], tonumber(ARGV[at + 1]), tonumber(ARGV[at + 2])
    at = at + 3
    for k = done + 1, done + run do
      local key = ARGV[first_key + k - 1]
      for i = at, at + tags - 1 do
        if call('SADD', sets .. ARGV[i], key) == 1 then added, grown[#grown + 1] = added + 1, ARGV[i] end
      end
      store(names[k], ARGV[last_key + k], ttl)
      at = at + tags
    end
    done = done + run
  end
  chunked('SADD', shard .. 'tags', grown)
  return added
end
