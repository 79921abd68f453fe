-- The soft purge's part of tagset/lib_purge.lua. No entry's life grows, and none
-- outlasts the window.
local GRACE, SOFT_PURGED, window = 2, 4, ARGV[7] + 0 -- the first two are flags of an entry

-- grace_of returns how many milliseconds an entry's key lives beyond its TTL.
local function grace_of(name, flags, stop)
  if flags % (2 * GRACE) < GRACE then return 0 end
  local grace, digits = 0, call('GETRANGE', name, stop, stop + 5)
  for at = 1, #digits do grace = grace * 256 + string.byte(digits, at) end
  return grace
end

-- mark soft-purges entries, and returns how many had not been already. It removes those
-- that are past their TTL, and all once the window is over.
mark = function(entries)
  local count = 0
  for _, name in ipairs(entries) do
    local start, left = call('GETRANGE', name, '0', '13'), call('PTTL', name)
    local stop, flags = header_end(start), string.byte(start, 2)
    local keep = stop and window > 0
    if stop and flags % (2 * SOFT_PURGED) < SOFT_PURGED then
      count = count + 1
      -- On miniredis a key can expire within a script. SETRANGE then makes one of two bytes.
      keep = keep and (left == -1 or left > grace_of(name, flags, stop))
        and call('SETRANGE', name, '1', string.char(flags + SOFT_PURGED)) > 2
    end
    if not keep then
      call('UNLINK', name)
    elseif left == -1 or left > window then
      call('PEXPIRE', name, ARGV[7])
    end
  end
  return count
end
