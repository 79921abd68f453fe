--#include lib/header.lua

-- fresh reports whether an entry whose PTTL is `left` is within its TTL, and
-- returns its grace. With flag 2, six bytes after the tags give the
-- milliseconds that the key outlasts that TTL. What a client cannot decode is not
-- fresh, so that it can be loaded again.
local function fresh(entry, left)
  local stop, grace = entry and header_end(entry), 0
  local flags = stop and string.byte(entry, 2)
  if left == -2 or not stop or flags > 3 or #entry < stop + (flags >= 2 and 6 or 0) then return false, 0 end
  if flags >= 2 then
    for _, byte in ipairs({ string.byte(entry, stop + 1, stop + 6) }) do grace = grace * 256 + byte end
  end
  return grace == 0 or left == -1 or left > grace, grace
end
