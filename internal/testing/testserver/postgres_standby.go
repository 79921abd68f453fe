package testserver

import (
	"net"
	"slices"
	"strconv"
	"testing"
)

// Standby starts a streaming replica, which has all that has committed so far.
func (p *PostgresServer) Standby(t testing.TB) *PostgresServer {
	t.Helper()
	port := strconv.Itoa(FreePort())
	standby := &PostgresServer{Addr: net.JoinHostPort("127.0.0.1", port), daemon: daemon{
		program: p.program, ready: "ready to accept read-only connections", crash: p.crash,
		args: append(slices.Clone(p.args), "-p", port),
	}}
	if err := standby.makeDir(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(standby.Close)
	backup := standby.command(postgresProgram("pg_basebackup"), "-D", "data", "--write-recovery-conf", "--checkpoint=fast", "--no-sync",
		"--dbname", p.URL("postgres", "postgres"))
	if out, err := backup.CombinedOutput(); err != nil {
		t.Fatalf("pg_basebackup: %v: %s", err, out)
	}
	if err := standby.Start(); err != nil {
		t.Fatal(err)
	}
	return standby
}
