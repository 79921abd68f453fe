-- An entry starts with: the version (1), a byte of flags, the length of the
-- tags as four bytes, high first, and the tags. Each tag stands between two
-- bytes 31, which the stored form of a tag never contains. Up to 24 bytes of
-- fields follow the tags, as the flags say; see docs/storage-format.md.

-- header_end returns the position of the last byte of the tags, or nil for an
-- entry of another format. Six bytes of the entry are enough.
local function header_end(entry)
  local version, _, a, b, c, d = string.byte(entry, 1, 6)
  if version == 1 and d then return 6 + ((a * 256 + b) * 256 + c) * 256 + d end
  return nil
end

-- tags_of lists the tags of an entry whose header ends at `stop`.
local function tags_of(entry, stop)
  local tags, at = {}, 7
  while at < stop do
    local after = string.find(entry, '\31', at + 1, true) or stop
    tags[#tags + 1] = string.sub(entry, at + 1, after - 1)
    at = after
  end
  return tags
end
