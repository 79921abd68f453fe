package testserver

import (
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// Proxy stands between clients and the servers of a test, and breaks the way a
// network does. Its own methods affect present and future connections until
// Heal; those of a Link affect one connection.
type Proxy struct {
	Addr string // leads to the target that the proxy was made for

	roundTrips atomic.Int64
	onRequest  atomic.Pointer[func(*Link, []byte)]
	wg         sync.WaitGroup

	mu        sync.Mutex
	changed   sync.Cond // a fault changed, or a link was killed
	listeners map[string]net.Listener
	links     map[*Link]struct{}
	initial   fault // of a new link
	refuse    bool
	closed    bool
}

type fault struct {
	stall, halfOpen, dropReplies bool
	delay                        time.Duration
}

// NewProxy starts a proxy to target that stops when the test ends.
func NewProxy(t testing.TB, target string) *Proxy {
	t.Helper()
	p := &Proxy{listeners: map[string]net.Listener{}, links: map[*Link]struct{}{}}
	p.changed.L = &p.mu
	var err error
	if p.Addr, err = p.Route(target); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.close)
	return p
}

// Proxied returns a view of s whose clients go through a new proxy, to every
// node. A client that has only the view's Addr bypasses the proxy once a
// Cluster has told it the nodes' own addresses.
func (s *Server) Proxied(t testing.TB) (*Server, *Proxy) {
	t.Helper()
	proxy, view := NewProxy(t, s.Addr), *s
	view.Addr, view.Option.DialCtxFn = proxy.Addr, proxy.Dial
	return &view, proxy
}

// Dial connects to target through the proxy. It is a rueidis DialCtxFn.
func (p *Proxy) Dial(ctx context.Context, target string, dialer *net.Dialer, config *tls.Config) (net.Conn, error) {
	addr, err := p.Route(target)
	if err != nil {
		return nil, err
	}
	if config != nil {
		return (&tls.Dialer{NetDialer: dialer, Config: config}).DialContext(ctx, "tcp", addr)
	}
	return dialer.DialContext(ctx, "tcp", addr)
}

// Route returns the address on which the proxy listens for target, for clients
// in other processes.
func (p *Proxy) Route(target string) (string, error) {
	if host, _, _ := net.SplitHostPort(target); !net.ParseIP(host).IsLoopback() {
		return "", fmt.Errorf("proxy: %q is not a loopback address", target)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return "", net.ErrClosed
	}
	listener := p.listeners[target]
	if listener == nil {
		var err error
		if listener, err = net.Listen("tcp", "127.0.0.1:0"); err != nil {
			return "", err
		}
		p.listeners[target] = listener
		p.wg.Go(func() {
			for {
				client, err := listener.Accept()
				if err != nil {
					return
				}
				p.wg.Go(func() { p.serve(client, target) })
			}
		})
	}
	return listener.Addr().String(), nil
}

func (p *Proxy) close() {
	p.mu.Lock()
	p.closed = true
	for _, listener := range p.listeners {
		listener.Close()
	}
	p.mu.Unlock()
	p.Kill()
	p.wg.Wait()
}

// Links returns the open connections.
func (p *Proxy) Links() []*Link { return p.where(func(*Link) bool { return true }) }

// Subscribers returns the open connections that have sent a SUBSCRIBE.
func (p *Proxy) Subscribers() []*Link {
	return p.where(func(l *Link) bool { return l.subscribed.Load() })
}

func (p *Proxy) where(match func(*Link) bool) (links []*Link) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for l := range p.links {
		if match(l) {
			links = append(links, l)
		}
	}
	return links
}

// RoundTrips counts, over all connections, the requests that were sent when
// their connection's last traffic was a reply. So a pipeline counts once.
// Handshakes and keep-alive PINGs do not count.
func (p *Proxy) RoundTrips() int { return int(p.roundTrips.Load()) }

// OnRequest has hook called with each piece that a client sends, before it is
// passed on. The hook may block, and may break the link. Nil removes it.
func (p *Proxy) OnRequest(hook func(link *Link, data []byte)) { p.onRequest.Store(&hook) }

// Kill closes the open connections and returns their number.
func (p *Proxy) Kill() int {
	links := p.Links()
	for _, l := range links {
		l.Kill()
	}
	return len(links)
}

// Refuse closes the open connections, and new ones as they come.
func (p *Proxy) Refuse() {
	p.mu.Lock()
	p.refuse = true
	p.mu.Unlock()
	p.Kill()
}

// Stall is Link.Stall for all connections.
func (p *Proxy) Stall() { p.impose(func(f *fault) { f.stall = true }) }

// HalfOpen is Link.HalfOpen for all connections.
func (p *Proxy) HalfOpen() { p.impose(func(f *fault) { f.halfOpen = true }) }

// DropReplies is Link.DropReplies for all connections.
func (p *Proxy) DropReplies() { p.impose(func(f *fault) { f.dropReplies = true }) }

// DelayReplies is Link.DelayReplies for all connections.
func (p *Proxy) DelayReplies(d time.Duration) { p.impose(func(f *fault) { f.delay = d }) }

func (p *Proxy) impose(change func(*fault)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change(&p.initial)
	for l := range p.links {
		change(&l.fault)
	}
	p.changed.Broadcast()
}

// Heal ends every fault, also those of single links; see Link.Heal.
func (p *Proxy) Heal() {
	p.mu.Lock()
	p.initial, p.refuse = fault{}, false
	p.mu.Unlock()
	for _, l := range p.Links() {
		l.Heal()
	}
}

// Link is one connection through a Proxy.
type Link struct {
	Target string // the server's address

	proxy          *Proxy
	client, server net.Conn
	subscribed     atomic.Bool
	asking         atomic.Bool // the last traffic was a request

	// Guarded by proxy.mu.
	fault
	torn, killed bool // torn: bytes were lost
}

// Kill closes the connection at both ends.
func (l *Link) Kill() {
	l.update(func() {
		l.killed = true
		delete(l.proxy.links, l)
	})
	l.client.Close()
	l.server.Close()
}

// Stall holds back the traffic of both directions. Heal delivers it, even a
// request whose sender has given up and gone.
func (l *Link) Stall() { l.update(func() { l.stall = true }) }

// HalfOpen discards the traffic of both directions, and tells neither end when
// the other closes.
func (l *Link) HalfOpen() { l.update(func() { l.halfOpen = true }) }

// DropReplies lets requests through and discards what the server sends.
func (l *Link) DropReplies() { l.update(func() { l.dropReplies = true }) }

// DelayReplies holds back each piece that the server sends for d.
func (l *Link) DelayReplies(d time.Duration) { l.update(func() { l.delay = d }) }

// Heal ends the link's faults. If it has lost bytes it is closed instead, since
// TCP never goes on after a gap.
func (l *Link) Heal() {
	var torn bool
	l.update(func() {
		if torn = l.torn; !torn {
			l.fault = fault{}
		}
	})
	if torn {
		l.Kill()
	}
}

func (l *Link) update(change func()) {
	l.proxy.mu.Lock()
	defer l.proxy.mu.Unlock()
	change()
	l.proxy.changed.Broadcast()
}

func (p *Proxy) serve(client net.Conn, target string) {
	defer client.Close()
	server, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	l := &Link{Target: target, proxy: p, client: client, server: server}
	defer l.Kill()
	p.mu.Lock()
	admitted := !p.refuse && !p.closed
	if admitted {
		l.fault, p.links[l] = p.initial, struct{}{}
	}
	p.mu.Unlock()
	if !admitted {
		return
	}
	var wg sync.WaitGroup
	wg.Go(func() { l.pump(server, client, true) })
	l.pump(client, server, false)
	wg.Wait()
}

// pump copies one direction. The end of the stream meets the same faults as its
// data.
func (l *Link) pump(from, to net.Conn, replies bool) {
	buffer := make([]byte, 32<<10)
	for {
		n, err := from.Read(buffer)
		if n > 0 && !replies {
			l.observe(buffer[:n])
		}
		pass := l.admit(replies)
		if n > 0 && pass {
			if replies {
				l.asking.Store(false)
			}
			// A client that has left may still have requests on their way.
			_, _ = to.Write(buffer[:n])
		}
		if err != nil {
			if pass {
				_ = to.(*net.TCPConn).CloseWrite()
			}
			return
		}
	}
}

// admit waits out a stall or a delay and says whether traffic may pass.
func (l *Link) admit(reply bool) bool {
	p := l.proxy
	p.mu.Lock()
	defer p.mu.Unlock()
	if reply && l.delay > 0 {
		due := time.Now().Add(l.delay)
		defer time.AfterFunc(l.delay, func() { l.update(func() {}) }).Stop()
		for l.delay > 0 && !l.killed && time.Now().Before(due) {
			p.changed.Wait()
		}
	}
	for l.stall && !l.killed {
		p.changed.Wait()
	}
	lost := l.halfOpen || reply && l.dropReplies
	l.torn = l.torn || lost
	return !lost && !l.killed
}

func (l *Link) observe(request []byte) {
	if bytes.Contains(request, []byte("SUBSCRIBE\r\n")) {
		l.subscribed.Store(true)
	}
	_, command, _ := bytes.Cut(request, []byte("\r\n"))
	upkeep := bytes.Equal(command, []byte("$4\r\nPING\r\n")) ||
		bytes.HasPrefix(command, []byte("$5\r\nHELLO\r\n")) || bytes.HasPrefix(command, []byte("$6\r\nCLIENT\r\n"))
	if !upkeep && !l.asking.Swap(true) {
		l.proxy.roundTrips.Add(1)
	}
	if hook := l.proxy.onRequest.Load(); hook != nil && *hook != nil {
		(*hook)(l, request)
	}
}
