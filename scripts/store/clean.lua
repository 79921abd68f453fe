-- Deletes those of some entries that do not belong to the shard's epoch. A shard with no
-- state has none that do.
--
-- KEYS      see lib/state.lua
-- ARGV[1]   ''
-- ARGV[2..] keys, at most 1,000
--
-- Reply: how many it deleted.

--#include lib/header.lua

local dead = {}
for i = 2, #ARGV do
  local name = shard .. 'e:' .. ARGV[i]
  local start = redis.pcall('GETRANGE', name, '0', '13')
  if type(start) ~= 'string' or not header_end(start) then dead[#dead + 1] = name end
end
return #dead > 0 and call('UNLINK', unpack(dead)) or 0
