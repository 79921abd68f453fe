-- QUANTUM new memberships pay for one sweep; see written.lua.
local QUANTUM = 251
