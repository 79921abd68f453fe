--#include lib/state.lua

-- An entry starts with its version, a byte of flags, and a length of four bytes, high
-- first. That many bytes hold its epoch and its tags. Each tag stands between two
-- bytes 31, which the stored form of a tag never contains. Version 1 has no epoch, and
-- belongs to the first. Up to 24 bytes of fields follow, as the flags say.

-- header_end returns the position of the last byte of the tags, or nil for anything but
-- an entry of the shard's epoch. 14 bytes of the entry are enough.
local function header_end(entry)
  local version, _, a, b, c, d = string.byte(entry, 1, 6)
  if d and (version == 2 and string.sub(entry, 7, 14) or version == 1 and '00000000') == epoch then
    return 6 + ((a * 256 + b) * 256 + c) * 256 + d
  end
  return nil
end

-- tags_of lists the tags of an entry whose header ends at `stop`.
local function tags_of(entry, stop)
  local find, sub = string.find, string.sub
  local tags, count, at = { nil, nil, nil, nil }, 0, string.byte(entry, 1) == 1 and 7 or 15 -- growing a table is slow
  while at < stop do
    local after = find(entry, '\31', at + 1, true) or stop
    count = count + 1
    tags[count], at = sub(entry, at + 1, after - 1), after
  end
  return tags
end

-- read_header returns the start of the entry `name`, through its fields, and the end of
-- its tags. Lua copies and hashes every byte that it reads, so the value is left out.
local function read_header(name)
  local start = call('GETRANGE', name, '0', '127')
  local stop = header_end(start)
  if stop and stop + 24 > 128 then start = call('GETRANGE', name, '0', stop + 23) end
  return start, stop
end
