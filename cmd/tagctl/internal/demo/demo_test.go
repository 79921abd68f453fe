package demo

import (
	"errors"
	"testing"

	"github.com/tagevict/tagevict"
)

func TestTheServerTakesOnlyLoopbackAddresses(t *testing.T) {
	for _, address := range []string{"127.0.0.1:0", "localhost:7379", "[::1]:7379"} {
		if err := checkAddress(address); err != nil {
			t.Error(err)
		}
	}
	for _, address := range []string{"", "7379", ":7379", "0.0.0.0:7379", "[::]:7379", "example.com:7379", "127.0.0.1:70000"} {
		if err := checkAddress(address); !errors.Is(err, tagevict.ErrInvalid) {
			t.Errorf("%q: %v", address, err)
		}
	}
}
