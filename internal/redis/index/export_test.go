package index

import "testing"

// Remember lowers the number of tags that a listing keeps in mind.
func Remember(t *testing.T, n int) {
	before := remembered
	remembered = n
	t.Cleanup(func() { remembered = before })
}
