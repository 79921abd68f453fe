-- Stores the entries that pass the fence.
--
-- KEYS      see lib/state.lua
-- ARGV[1]   the state's whole ID, which every ticket has
-- ARGV[2]   '' for tag sets, or a random number for the lazy store
-- ARGV[3]   the oldest time below, or '' if no entry has one
-- ARGV[4]   channel
-- ARGV[5]   notice that names the keys, or '' if the entries are loaders' fills
-- ARGV[6]   '', or the start of the names of staged entries
-- ARGV[7..] for each of at most 500 entries: the key; the entry; milliseconds to live,
--           or '' for ever; and the time since which nothing that it depends on may
--           have changed, or '' for no fence
--
-- A large entry is staged: a plain SET just before the script puts it under ARGV[6]
-- and its number, from 1. Only its header, through the tags, is passed.
--
-- Reply: {the clock, new memberships, the notice's receipt, what is outdated, the clock
-- before as tick returns it or 0}. Outdated is 2 if other entries on this shard were built
-- from the keys, or else 1 if a key had an entry, or 0; it is 0 for fills. Then, for
-- each refused entry its number, a cause and a time. The causes are k, the key changed;
-- p, a tag was purged; and t, the log begins then.
--
-- Invariant: no value is stored if its key or one of its tags has been logged since its
-- time. An entry can be purged before it exists. Unless entries are staged, the first
-- write allocates, so a full server refuses the whole script.

--#include lib/header.lua
--#include lib/chunked.lua
--#include lib/clock.lua

local count, fills, reply = (#ARGV - 6) / 4, ARGV[5] == '', { 0, 0, '', 0, 0 }
local tags, staged, admitted, spent = {}, {}, {}, {}

-- put sets a key for `ttl` milliseconds, or for ever if that is ''.
local function put(name, value, ttl)
  if ttl == '' then
    call('SET', name, value)
  else
    call('SET', name, value, 'PX', ttl)
  end
end

-- key_tag is the stored form of KeyTag in package store.
local function key_tag(key)
  if #key > 48 then return '\0k' .. redis.sha1hex(key) end
  return '\0k' .. (string.find(key, '[\30\31]') and string.gsub(key, '[\30\31]', { ['\30'] = '\0300', ['\31'] = '\0301' }) or key)
end

for i = 1, count do
  local entry = ARGV[4 * i + 4]
  local stop = header_end(entry)
  tags[i] = tags_of(entry, stop)
  if #entry == stop then
    staged[i] = ARGV[6] .. i
    if call('EXISTS', staged[i]) == 0 then return redis.error_reply('UNSTAGED a large entry was lost on its way') end
    allow_writes_when_full() -- the staged entries may be what filled the server
  end
end

-- The fence. While nothing has changed since the oldest ticket, it needs no look at the log.
local logged, floor, changed = nil, 0, {}
if ARGV[3] ~= '' and ARGV[3] + 0 < clock + 0 then
  local members = { FLOOR }
  for i = 1, count do
    members[#members + 1] = key_tag(ARGV[4 * i + 3])
    for _, tag in ipairs(tags[i]) do members[#members + 1] = tag end
  end
  logged = chunked('ZMSCORE', log, members)
  floor = logged[1] and 0 - logged[1] or clock + 0
  if not logged[1] then call('ZADD', log, '-' .. clock, FLOOR) end -- the log was evicted
end

local at = 2 -- the next entry's key in `logged`
for i = 1, count do
  local key, since, cause, time = ARGV[4 * i + 3], ARGV[4 * i + 6], nil, nil
  if since ~= '' and logged then
    time = since + 0
    for j = at, at + #tags[i] do
      if logged[j] and logged[j] + 0 > time then cause, time = j == at and 'k' or 'p', logged[j] + 0 end
    end
    if not cause and floor > time then cause, time = 't', floor end
  end
  if since ~= '' and changed[key] then cause, time = 'k', clock + 1 end
  if cause then
    reply[#reply + 1], reply[#reply + 2], reply[#reply + 3] = i, cause, time
    spent[#spent + 1] = staged[i]
  else
    admitted[#admitted + 1] = i
    if not fills then changed[key] = true end
  end
  if fills then spent[#spent + 1] = shard .. 'l:' .. key end
  at = at + 1 + #tags[i]
end

if ARGV[2] == '' then
  --#include tagset/lib_register.lua
else
  --#include lazy/lib_stamp.lua
end

for _, i in ipairs(admitted) do
  local name, ttl = shard .. 'e:' .. ARGV[4 * i + 3], ARGV[4 * i + 5]
  if not fills and reply[4] == 0 then reply[4] = call('EXISTS', name) end
  if not staged[i] then
    put(name, ARGV[4 * i + 4], ttl)
  else
    call('RENAME', staged[i], name)
    if ttl == '' then call('PERSIST', name) else call('PEXPIRE', name, ttl) end
  end
end
if #spent > 0 then call('UNLINK', unpack(spent)) end

if not fills and #admitted > 0 then
  --#include lib/purge_log.lua
  --#include lib/announce.lua
  local key_tags, traces = {}, {}
  for j, i in ipairs(admitted) do
    local tag = key_tag(ARGV[4 * i + 3])
    key_tags[j], traces[#traces + 1] = tag, shard .. (ARGV[2] == '' and 't:' or 'm:') .. tag
    if ARGV[2] == '' then traces[#traces + 1] = shard .. 'd:' .. tag end
  end
  reply[5] = tick(0)
  save_state()
  log_purge(key_tags)
  reply[3] = announce(shard, ARGV[4], ARGV[5], false)
  if call('EXISTS', unpack(traces)) > 0 then reply[4] = 2 end
end
reply[1] = clock + 0
return reply
