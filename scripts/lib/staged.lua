-- Lua copies and hashes every byte of its arguments. So a client stages a large
-- entry: just before the script, it SETs the entry under a name of its own, with a
-- short TTL. A script that misses a staged entry writes nothing and replies nil.

-- find_staged reports whether the staged entries that are named exist. If so, it also
-- lets the script write on a full server, as lib/overdraft.lua does: the staged
-- entries may be what filled it, and they are most of what the writes need.
local function find_staged(...)
  if call('EXISTS', ...) < select('#', ...) then return false end
  call('UNLINK', shard)
  return true
end

-- put_staged is put for a staged entry.
local function put_staged(name, staged, ttl)
  call('RENAME', staged, name)
  if ttl == '' then call('PERSIST', name) else call('PEXPIRE', name, ttl) end
end
