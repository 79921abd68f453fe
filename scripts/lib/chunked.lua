-- chunked runs `command [key] item...` on as many items at a time as unpack
-- allows, and joins the replies if they are arrays.
local function chunked(command, key, items)
  if #items == 0 then return items end
  local all = nil
  for first = 1, #items, 1000 do
    local last, reply = math.min(first + 999, #items), nil
    if key then
      reply = call(command, key, unpack(items, first, last))
    else
      reply = call(command, unpack(items, first, last))
    end
    if first == 1 then
      all = reply
    elseif type(reply) == 'table' then
      for i = 1, #reply do all[first + i - 1] = reply[i] end
    end
  end
  return all
end
