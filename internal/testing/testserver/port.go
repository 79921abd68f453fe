package testserver

import (
	"math/rand/v2"
	"net"
	"strconv"
	"strings"
	"sync"
)

const host = "127.0.0.1"

// These ports lie below those that systems give out by themselves, to outgoing
// connections and to listeners on port 0.
const firstPort, portCount = 12000, 20000

// claims keeps the sockets from the garbage collector, which would close them.
var claims struct {
	sync.Mutex
	held []net.PacketConn
}

// FreePort returns a free loopback port that no other call returns, in any
// process, for as long as this one lives. So a server that is stopped can have
// its port back, and meanwhile its clients reach no other test's server.
//
// The claim is the UDP port of the same number, which ends with the process.
func FreePort() int {
	var err error
	for range 1000 {
		port := firstPort + rand.N(portCount)
		if err = claim(port); err == nil {
			return port
		}
	}
	panic(err)
}

// FreeAddr returns a loopback address with a FreePort.
func FreeAddr() string { return net.JoinHostPort(host, strconv.Itoa(FreePort())) }

func portOf(addr string) string { return strings.TrimPrefix(addr, host+":") }

func claim(port int) error {
	addr := net.JoinHostPort(host, strconv.Itoa(port))
	socket, err := net.ListenPacket("udp", addr)
	if err != nil {
		return err
	}
	claims.Lock()
	defer claims.Unlock()
	claims.held = append(claims.held, socket)
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return err
	}
	return listener.Close()
}
