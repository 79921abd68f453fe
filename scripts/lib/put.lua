-- put sets a key for `ttl` milliseconds, or for ever if that is ''.
local function put(name, value, ttl)
  if ttl == '' then
    call('SET', name, value)
  else
    call('SET', name, value, 'PX', ttl)
  end
end
