package testserver

import (
	"slices"
	"testing"

	"github.com/redis/rueidis"
)

// Restrict gives each node the user "shop" with exactly that rule, and returns a
// client that is logged in as it with the password "PASSWORD".
func (s *Server) Restrict(t testing.TB, rule []string) rueidis.Client {
	t.Helper()
	for _, node := range s.Nodes {
		node.Do(t, slices.Concat([]string{"ACL", "SETUSER", "shop", "reset"}, rule)...)
	}
	option := s.Option
	option.Username, option.Password = "shop", "PASSWORD"
	return Connect(t, option)
}
