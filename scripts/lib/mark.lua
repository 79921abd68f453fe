--#include lib/fresh.lua

local GRACE, SOFT_PURGED = 2, 4 -- flags of an entry

-- mark_one soft-purges an entry for `window` milliseconds, and reports whether
-- it had not been already. It removes the entry instead if that is of another
-- format or past its TTL, if the window is over, or if the user may not SETRANGE.
local function mark_one(name, window)
  local start, left = call('GETRANGE', name, '0', '5'), call('PTTL', name)
  local stop, flags = header_end(start), string.byte(start, 2)
  local marked = stop ~= nil and flags % (2 * SOFT_PURGED) >= SOFT_PURGED
  local keep = stop ~= nil and window > 0
  if keep and not marked then
    if flags % (2 * GRACE) >= GRACE then keep = fresh(call('GETRANGE', name, '0', stop + 23), left) end
    if keep then
      -- On miniredis a key can expire within a script. SETRANGE then makes one
      -- of two bytes.
      local length = redis.pcall('SETRANGE', name, '1', string.char(flags + SOFT_PURGED))
      keep = type(length) == 'number' and length > 2
    end
  end
  if not keep then
    call('UNLINK', name)
  elseif left == -1 or left > window then
    call('PEXPIRE', name, window)
  end
  return not marked
end

-- mark soft-purges entries, and returns how many had not been already. They stay
-- in their tags' sets, where a hard purge finds them.
local function mark(names, window)
  local count = 0
  for i = 1, #names do
    if mark_one(names[i], window) then count = count + 1 end
  end
  return count
end
