-- One bounded step of a purge, a delete or a clear, on one shard.
--
-- KEYS       see lib/state.lua
-- ARGV[1]    the state's ID through its layout
-- ARGV[2]    channel
-- ARGV[3]    notice
-- ARGV[4]    '1' to publish it even if no memory tier listens
-- ARGV[5]    hold in microseconds; see lib/clock.lua
-- ARGV[6]    'hard'; 'soft'; 'lazy'; or 'clear', which takes no tags
-- ARGV[7]    for 'soft', the milliseconds left of the window
-- ARGV[8]    budget: about how many members to examine
-- ARGV[9]    K, the number of keys to delete
-- ARGV[10]   T, the number of tags to purge; at most 1,000 of each
-- ARGV[11..] the keys; the tags; and, after the first step, each tag's cursor
--
-- Reply: {the clock before, as tick returns it; the clock now; the notice's receipt;
-- for each key '1' if it had an entry, or '0'; the epoch before}. Then, for each tag that lost
-- entries or is not done: its index from 0, the entries removed or marked, and its cursor, or '' if done.
--
-- Invariant: every step logs every tag, so the fence refuses each ticket from before it.
-- An entry is deleted only if it carries the tag now, and no later than its membership.

--#include lib/purge_log.lua
--#include lib/announce.lua

local mode, first_tag, tag_count = ARGV[6], 11 + ARGV[9], ARGV[10] + 0
local tags = { unpack(ARGV, first_tag, first_tag + tag_count - 1) }
local reply, finished_any = { 0, 0, '', '', epoch }, true

local function names(family, from, to)
  if from == to then return shard .. family .. ARGV[from] end
  local list = {}
  for i = from, to do list[i - from + 1] = shard .. family .. ARGV[i] end
  return unpack(list)
end

local function count_keys(family) return call('EXISTS', names(family, first_tag, first_tag + tag_count - 1)) end

allow_writes_when_full()
for i = 11, first_tag - 1 do reply[4] = reply[4] .. (call('UNLINK', shard .. 'e:' .. ARGV[i]) == 1 and '1' or '0') end
if first_tag > 11 then call('UNLINK', names('l:', 11, first_tag - 1)) end -- no one should wait for a load that will be refused

reply[1] = tick(ARGV[5] + 0)
reply[2] = clock + 0
if mode == 'clear' then
  begin_epoch()
  call('SET', shard .. 'cleaning', '', 'PX', '60000') -- the caller may want to count; see store/upkeep.lua
else
  log_purge(tags)
end
save_state()

if mode == 'lazy' then
  call('UNLINK', names('m:', first_tag, first_tag + tag_count - 1))
elseif mode ~= 'clear' and not (string.byte(tags[1], 1) == 0 and count_keys('t:') + count_keys('d:') == 0) then
  -- Most key tags have no set, and one look at them all is far quicker.
  --#include tagset/lib_purge.lua
end
if finished_any then reply[3] = announce(shard, ARGV[2], ARGV[3], ARGV[4] == '1') end
return reply
