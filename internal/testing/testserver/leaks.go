package testserver

import "go.uber.org/goleak"

// VerifyNoLeaks runs a package's tests, fails them if a goroutine of this module
// is left, and exits. It passes over those of dependencies that end by
// themselves, some time after Close.
func VerifyNoLeaks(m goleak.TestingM) {
	goleak.VerifyTestMain(m,
		goleak.IgnoreAnyFunction("github.com/redis/rueidis.(*call).DelayDo.func1"),
		goleak.IgnoreAnyFunction("github.com/redis/rueidis.(*pipe)._background"),
		goleak.IgnoreAnyFunction("github.com/maypok86/otter/v2.(*cache[...]).periodicCleanUp"))
}
