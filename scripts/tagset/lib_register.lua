-- The tag-set store's part of store/write.lua: each admitted entry joins the sets of
-- its tags. One SADD serves all keys of a tag. Most tags have one, which needs no table.
local distinct, keys_of = {}, {}
for _, i in ipairs(admitted) do
  local key = ARGV[4 * i + 3]
  for _, tag in ipairs(tags[i]) do
    local keys = keys_of[tag]
    if not keys then
      distinct[#distinct + 1], keys_of[tag] = tag, key
    elseif type(keys) == 'string' then
      keys_of[tag] = { keys, key }
    else
      keys[#keys + 1] = key
    end
  end
end

local sets, added = shard .. 't:', 0
for _, tag in ipairs(distinct) do
  local keys = keys_of[tag]
  added = added + (type(keys) == 'string' and call('SADD', sets .. tag, keys) or call('SADD', sets .. tag, unpack(keys)))
end
if added > 0 then chunked('SADD', shard .. 'tags', distinct) end
reply[2] = added
