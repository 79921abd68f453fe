package testserver

import (
	"net"
	"runtime"
	"testing"
)

func TestAPortIsGivenOutOnce(t *testing.T) {
	port := FreePort()
	runtime.GC()
	if claim(port) == nil {
		t.Fatalf("port %d was claimed twice", port)
	}
}

func TestAPortInUseIsNotGivenOut(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	if port := listener.Addr().(*net.TCPAddr).Port; claim(port) == nil {
		t.Fatalf("port %d was claimed beside its listener", port)
	}
}
