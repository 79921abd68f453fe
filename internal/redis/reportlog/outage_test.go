package reportlog_test

import (
	"errors"
	"testing"

	"github.com/tagevict/tagevict/internal/store"
	"github.com/tagevict/tagevict/tagset"
	"github.com/tagevict/tagevict/tagset/tagsettest"
)

func TestNoReportIsSentToAServerThatIsKnownToBeDown(t *testing.T) {
	s := tagsettest.New(t, tagset.Options{})
	s.SetDown(true)
	_, _ = s.Backend().Lookup(t.Context(), store.Query{Keys: []string{"k"}, Optional: true})
	if err := s.Backend().Report(t.Context(), store.Report{Counts: store.Counts{store.Misses: 1}}); !errors.Is(err, store.ErrDown) {
		t.Errorf("got %v", err)
	}
}
