-- fill_needs_notice reports whether lease holders' writes of the entries `names` must
-- be announced.
--
-- They need not be if none of the entries exists. Such a write replaces nothing and
-- says nothing new about the source. A memory tier can have a copy only of an entry
-- that Redis has evicted, and it drops that copy on a purge of the copy's own tags,
-- as it would have without this write.
--
-- A shard without a head needs one notice all the same. A read-only store cannot make
-- the head, and does not trust its memory tier without it.
local function fill_needs_notice(names, has_head)
  return not has_head or call('EXISTS', unpack(names)) > 0
end
