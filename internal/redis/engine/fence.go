package engine

// refusalCauses names the letters of scripts/lib/passes_fence.lua, as values of
// the attribute "cause" of the metric tagevict.fence.refused.
var refusalCauses = map[byte]string{
	'k': "key_changed",
	'p': "purged",
	'l': "tag_locked",
	'h': "hold_off",
	't': "log_trimmed",
	'x': "log_lost",
}
