package production

import (
	"flag"
	"os"
	"testing"
)

// These tests mostly wait for servers, so more can run at once than there are
// processors. -parallel on the command line still wins.
func TestMain(m *testing.M) {
	if err := flag.Set("test.parallel", "8"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}
