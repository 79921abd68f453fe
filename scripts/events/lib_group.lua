-- Not an operation: what consume.lua and groups.lua know of a consumer group.
--
-- Redis tells nobody when it trims entries that a group still needs, so each
-- group has a state, as JSON in the hash of groups:
--
--   v         the format's version, 1
--   origin    of the server that wrote it, as in lib/origin.lua; may be missing
--   last      the ID of the last entry that the group was given
--   read      how many entries had been added up to that one
--   oldest    the ID of the oldest entry that was not acknowledged, else `last`
--   covered, covered_count
--             the ID and number of the stream's last entry when the group was
--             created. A gap's handler stands for all entries up to there, so
--             losing more of those is no new gap.
--   gap       a token while a gap waits to be handled, else ''
--   cause     why the latest gap was found, else ''

local function as_map(list)
  local map = {}
  for i = 1, #list, 2 do
    map[list[i]] = list[i + 1]
  end
  return map
end

-- before compares IDs digit by digit, since their parts have 64 bits.
local function before(a, b)
  local a_time, a_count = string.match(a, '(%d+)-(%d+)')
  local b_time, b_count = string.match(b, '(%d+)-(%d+)')
  if a_time == b_time then
    a_time, b_time = a_count, b_count
  end
  return #a_time < #b_time or #a_time == #b_time and a_time < b_time
end

local function later(a, b)
  return before(a, b) and b or a
end

local function load_state(key, name)
  local text = redis.call('HGET', key, name)
  local state = text and cjson.decode(text)
  if state and state.v ~= 1 then
    error('the state of this consumer group has an unknown format version')
  end
  return state
end

-- describe returns what the server knows of a stream. `added` and `removed` are
-- nil on miniredis, which does not count them.
local function describe(key)
  local stream = {groups = {}, tail = '0-0'}
  if redis.call('EXISTS', key) == 0 then
    return stream
  end
  local info = as_map(redis.call('XINFO', 'STREAM', key))
  stream.length, stream.added, stream.deleted = info['length'], info['entries-added'], info['max-deleted-entry-id']
  stream.removed = stream.added and stream.added - stream.length
  if stream.added or stream.length > 0 then
    stream.tail = info['last-generated-id']
  end
  if stream.length > 0 then
    stream.first = (info['first-entry'] or redis.call('XRANGE', key, '-', '+', 'COUNT', 1)[1])[1]
  end
  for _, group in ipairs(redis.call('XINFO', 'GROUPS', key)) do
    group = as_map(group)
    stream.groups[group['name']] = group
  end
  return stream
end

-- loss says how a group may have lost entries, or returns nil.
local function loss(key, stream, name, state)
  local group = stream.groups[name]
  if not group then
    return 'the stream or the group was deleted or evicted'
  elseif not state then
    return 'the record of the group was deleted or evicted'
  elseif group['last-delivered-id'] ~= state.last then
    return 'the group was moved by someone else'
  end
  local trimmed = 'the stream was trimmed past the group'
  if not stream.added then
    -- Without counts, the only proof that nothing was trimmed after an entry
    -- is that the entry is still there.
    if not stream.first or before(later(state.oldest, state.covered), stream.first) then
      return trimmed
    end
    return nil
  end
  local pending = redis.call('XPENDING', key, name, '(' .. state.covered, '+', 1)[1]
  if before(later(state.last, state.covered), stream.deleted) or pending and not before(stream.deleted, pending[1]) then
    return 'an entry was deleted before it was handled'
  elseif stream.removed > math.max(state.read, state.covered_count) then
    return trimmed
  elseif pending and (not stream.first or before(pending[1], stream.first)) then
    return 'an entry was trimmed before it was acknowledged'
  end
  return nil
end

-- lag counts the entries after `last`. Where they must be listed to be counted,
-- it stops at `most`.
local function lag(key, stream, last, read, most)
  if stream.added and read then
    return stream.added - math.max(read, stream.removed)
  end
  return #redis.call('XRANGE', key, '(' .. last, '+', 'COUNT', most)
end
