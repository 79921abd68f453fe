-- sift tells the live members of a tag's set, whose entries exist and carry the
-- tag now, from the dead. It reads headers only. An entry of another format
-- counts as live: a purge had better remove it.
--
-- It stops early when long headers or keys have used up `budget`, which counts
-- ordinary members. Returns the live entries' names in Redis, the dead members,
-- and the budget left; the members examined are the first #live + #dead.
local function sift(members, tag, budget)
  local byte, find = string.byte, string.find
  local prefix, needle = shard .. 'e:', '\31' .. tag .. '\31'
  local live, lives, dead = {}, 0, {}
  -- Lua hashes every byte that it reads, so the window starts small. It grows
  -- to fit the headers that it meets, up to a point.
  local window = '47'
  for i = 1, #members do
    local name = prefix .. members[i]
    local start = call('GETRANGE', name, '0', window)
    local version, _, a, b, c, d = byte(start, 1, 6)
    local carries = version ~= nil
    if version == 1 and d then
      local stop = 6 + ((a * 256 + b) * 256 + c) * 256 + d
      if stop > #start then
        start = call('GETRANGE', name, '0', stop - 1)
        if stop < 240 then window = tostring(stop + 15) end
        budget = budget - 1 - stop / 512
      end
      local _, last = find(start, needle, 7, true)
      carries = last ~= nil and last <= stop
    end
    if carries then
      lives = lives + 1
      live[lives] = name
    else
      dead[#dead + 1] = members[i]
    end
    budget = budget - (#name > 512 and #name / 512 or 1)
    if budget <= 0 then break end
  end
  return live, dead, budget
end
