-- A lease is the string 'generation:holder'. The generation is the time at which
-- the key was made, so not even a late copy of a script makes it again; every
-- write and delete of the entry removes the key. The holder is the random number
-- of the one caller who is loading, or empty if there are only plain tickets.
--
-- A ticket is 'time:epoch:generation:holder', with an empty holder if it is a
-- plain one.

-- holds reports whether a ticket's owner is the holder of a lease.
local function holds(ticket, lease)
  return lease == string.match(ticket, '^%d+:%d+:(%d+:%d+)$')
end
