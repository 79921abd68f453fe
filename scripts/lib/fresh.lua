--#include lib/header.lua

-- fresh reports whether an entry whose PTTL is `left` is within its TTL and not
-- soft-purged, and returns its grace: the milliseconds that its key lives beyond
-- that TTL. The entry's header is enough. An entry that a client cannot decode is
-- not fresh, so that it can be loaded again.
local function fresh(entry, left)
  local stop = entry and header_end(entry)
  if left == -2 or not stop then return false, 0 end
  local flags, grace = string.byte(entry, 2), 0
  local function bit(flag) return math.floor(flags / flag) % 2 end
  local has_grace, soft_purged, has_time, has_shape, compressed = bit(2), bit(4), bit(8), bit(16), bit(32)
  local fields = 6 * has_grace + 6 * has_time + 8 * has_shape + 4 * compressed
  if flags >= 64 or soft_purged == 1 or #entry < stop + fields then return false, 0 end
  for at = stop + 1, stop + 6 * has_grace do grace = grace * 256 + string.byte(entry, at) end
  return grace == 0 or left == -1 or left > grace, grace
end
