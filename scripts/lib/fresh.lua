--#include lib/header.lua

-- fresh reports whether an entry whose PTTL is `left` is within its TTL, and
-- returns its grace. With flag 2, six bytes after the tags give the
-- milliseconds that the key outlasts that TTL.
local function fresh(entry, left)
  local stop, grace = entry and header_end(entry), 0
  if not stop then return false, 0 end
  if string.byte(entry, 2) % 4 >= 2 then
    for _, byte in ipairs({ string.byte(entry, stop + 1, stop + 6) }) do grace = grace * 256 + byte end
  end
  return grace == 0 or left < 0 or left > grace, grace
end
