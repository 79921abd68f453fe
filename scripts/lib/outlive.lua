-- marker_ttl is the TTL of a marker that outlives an entry with `ttl`.
local function marker_ttl(ttl)
  return ttl == '' and '' or string.format('%.0f', tonumber(ttl) + 1000)
end

-- prolong makes a marker last at least `ttl`. It never shortens a life.
local function prolong(marker, ttl)
  if ttl == '' then
    call('PERSIST', marker)
  elseif call('PTTL', marker) >= 0 then
    call('PEXPIRE', marker, ttl, 'GT')
  end
end
