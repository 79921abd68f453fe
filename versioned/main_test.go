package versioned_test

import (
	"errors"
	"slices"
	"sync"
	"testing"

	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func TestMain(m *testing.M) {
	testserver.VerifyNoLeaks(suite{m})
}

// suite stops the shared servers after the last test.
type suite struct{ *testing.M }

func (s suite) Run() int {
	status := s.M.Run()
	for _, cleanup := range slices.Backward(slices.Concat(redisServer.cleanups, clusterServer.cleanups)) {
		cleanup()
	}
	return status
}

// sharedServer is started by the first test that asks for it. Tests keep to a
// namespace of their own, and leave its configuration alone.
type sharedServer struct {
	mu       sync.Mutex
	server   *testserver.Server
	cleanups []func()
}

var redisServer, clusterServer sharedServer

func (s *sharedServer) get(t *testing.T, start func(testing.TB, ...string) *testserver.Server) *testserver.Server {
	t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.server == nil {
		s.server = start(outliving{t, s})
	}
	return s.server
}

// outliving hands a test's cleanups to a shared server.
type outliving struct {
	testing.TB
	owner *sharedServer
}

func (o outliving) Cleanup(f func()) { o.owner.cleanups = append(o.owner.cleanups, f) }

func sharedRedis(t *testing.T) *testserver.Server { return redisServer.get(t, testserver.Redis) }

func sharedCluster(t *testing.T) *testserver.Server { return clusterServer.get(t, testserver.Cluster) }

// eachServer is testserver.Each on the shared servers.
func eachServer(t *testing.T, test func(t *testing.T, server *testserver.Server)) {
	t.Parallel()
	t.Run("miniredis", func(t *testing.T) { t.Parallel(); test(t, testserver.Miniredis(t)) })
	t.Run("redis", func(t *testing.T) { t.Parallel(); test(t, sharedRedis(t)) })
	t.Run("cluster", func(t *testing.T) { t.Parallel(); test(t, sharedCluster(t)) })
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// must(call())(t) is the result of a call that has to succeed.
func must[T any](result T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		check(t, err)
		return result
	}
}

func failure[T any](_ T, err error) error { return err }

func wantError(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}
