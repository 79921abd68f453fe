--#include lib/live_members.lua
local sift = split_live_and_dead
