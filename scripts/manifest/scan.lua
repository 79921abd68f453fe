-- Reads one page of a build's state. Writes nothing.
--
-- KEYS, ARGV 1-2  see lib.lua
-- ARGV   3: the cursor, '0' at first
-- Reply  {build, next cursor, {field, value...}, {field...}}. The last list has
--        the first fields of the next page.
--
-- Pages belong together only if they have the same epoch, and each has the
-- fields that the one before listed as coming. No field is ever removed, so if one is
-- missing the cursor has come to another server, where the order differs.
--#include manifest/lib.lua
local build = readBuild()
local page, expected = redis.call('HSCAN', state, ARGV[3], 'COUNT', 250), {}
if page[1] ~= '0' then
  local ahead = redis.call('HSCAN', state, page[1], 'COUNT', 50)[2]
  for i = 1, #ahead, 2 do
    expected[#expected + 1] = ahead[i]
  end
end
return { describe(build), page[1], page[2], expected }
