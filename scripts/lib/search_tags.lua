-- sorts_before compares two different strings by their bytes. Lua's own < follows
-- the server's locale.
local function sorts_before(a, b)
  local at = 1
  while string.sub(a, at, at + 31) == string.sub(b, at, at + 31) do at = at + 32 end
  while string.byte(a, at) == string.byte(b, at) do at = at + 1 end
  return (string.byte(a, at) or -1) < (string.byte(b, at) or -1)
end

-- search_tags reports whether the entry `name`, whose tags end at `stop`, carries
-- `tag`. It also returns its cost, in reads of 512 bytes.
--
-- An entry that has a time of writing (flag 8) has its tags in byte order, and is
-- searched by bisection. Otherwise checking all memberships of an entry would take
-- time quadratic in their number.
local function search_tags(name, flags, stop, tag)
  -- The separator before the tag, if there is one, has an offset from low to high.
  local low, high, cost = 6, stop - 2, 0
  local window = 64 + #tag
  while flags % 16 >= 8 and high - low > 2048 and window < 8192 do
    local middle = math.floor((low + high) / 2)
    local text = call('GETRANGE', name, middle, middle + window + #tag + 1)
    local at = string.find(text, '\31', 1, true)
    cost = cost + 2 + #text / 512
    if not at or at > window then
      window = 2 * window
    elseif middle + at - 1 > high then
      high = middle - 1
    else
      -- One byte more than the tag has is enough to order the two.
      local after = math.min(string.find(text, '\31', at + 1, true) or #text + 1, at + #tag + 2)
      local other = string.sub(text, at + 1, after - 1)
      if other == tag then return true, cost end
      if sorts_before(other, tag) then low = middle + at else high = middle - 1 end
    end
  end
  local text = call('GETRANGE', name, low, math.min(high + #tag + 1, stop - 1))
  return string.find(text, '\31' .. tag .. '\31', 1, true) ~= nil, cost + 1 + #text / 512
end
