package testserver

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

// PostgresServer is a PostgreSQL that this process started. It trusts every
// role, and runs without fsync unless its arguments say otherwise.
type PostgresServer struct {
	Addr string // 127.0.0.1:port

	daemon
	databases atomic.Int64
}

// Postgres starts a server for one test. args are added to its command line,
// such as "-c", "fsync=on".
func Postgres(t testing.TB, args ...string) *PostgresServer {
	t.Helper()
	p, err := LaunchPostgres(args...)
	if errors.Is(err, exec.ErrNotFound) {
		Missing(t, "PostgreSQL (Debian's package postgresql)")
	} else if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.Close)
	return p
}

// LaunchPostgres is Postgres outside a test. The caller must Close the server.
func LaunchPostgres(args ...string) (*PostgresServer, error) {
	port := strconv.Itoa(FreePort())
	p := &PostgresServer{Addr: net.JoinHostPort("127.0.0.1", port), daemon: daemon{
		program: postgresProgram("postgres"), ready: "ready to accept connections", crash: syscall.SIGQUIT,
		args: append([]string{"-D", "data", "-h", "127.0.0.1", "-p", port, "-k", "", "-c", "fsync=off", "-c", "shared_buffers=32MB"}, args...),
	}}
	err := p.makeDir()
	if err == nil {
		initdb := p.command(postgresProgram("initdb"), "-D", "data", "--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-locale", "--no-sync")
		if out, failure := initdb.CombinedOutput(); failure != nil {
			err = fmt.Errorf("initdb: %w: %s", failure, out)
		}
	}
	if err == nil {
		err = p.Start()
	}
	if err != nil {
		p.Close()
		return nil, err
	}
	return p, nil
}

// PostgresVariable names the environment variable that selects a PostgreSQL by the
// folder of its programs. Under root, the user nobody must be able to run them.
const PostgresVariable = "TAGEVICT_POSTGRES_BIN"

// postgresProgram otherwise looks where Debian keeps them, off the PATH.
func postgresProgram(name string) string {
	if dir := os.Getenv(PostgresVariable); dir != "" {
		return filepath.Join(dir, name)
	}
	if found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/" + name); len(found) > 0 {
		return found[len(found)-1]
	}
	return name
}

// URL names a database on the server, and the role to connect as.
func (p *PostgresServer) URL(role, database string) string {
	return "postgres://" + role + "@" + p.Addr + "/" + database + "?sslmode=disable"
}

// Database creates an empty database and returns its URL. Its owner, who is no
// superuser, has the same name: db1, db2 and so on.
func (p *PostgresServer) Database(t testing.TB) string {
	t.Helper()
	name := fmt.Sprint("db", p.databases.Add(1))
	SQL(t, p.URL("postgres", "postgres"), "create role "+name+" login createrole; create database "+name+" owner "+name)
	return p.URL(name, name)
}

// SQL runs a script with psql and returns its rows, one a line, with | between
// the columns. It fails the test on an error.
func SQL(t testing.TB, url, script string) string {
	t.Helper()
	cmd := exec.Command(postgresProgram("psql"), "--no-psqlrc", "--quiet", "--tuples-only", "--no-align", "--set", "ON_ERROR_STOP=1", url)
	var stderr strings.Builder
	cmd.Env, cmd.Stdin, cmd.Stderr = []string{"PGCLIENTENCODING=UTF8"}, strings.NewReader(script), &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("psql: %v: %s", err, &stderr)
	}
	return strings.TrimSuffix(string(out), "\n")
}

// Dump returns what pg_dump prints for a database, for SQL to restore.
func Dump(t testing.TB, url string, flags ...string) string {
	t.Helper()
	cmd := exec.Command(postgresProgram("pg_dump"), append(flags, url)...)
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("pg_dump: %v: %s", err, &stderr)
	}
	return string(out)
}

// PgBouncer starts a pooler in transaction mode in front of the database that
// url names, and returns the URL that leads through it. It hands its server
// connections out in turn, so that no state of a session outlasts a transaction.
func (p *PostgresServer) PgBouncer(t testing.TB, url string) string {
	t.Helper()
	program, err := exec.LookPath("/usr/sbin/pgbouncer")
	if err != nil {
		Missing(t, "PgBouncer (Debian's package pgbouncer)")
	}
	d := &daemon{program: program, args: []string{"config.ini"}, ready: "process up", crash: syscall.SIGKILL}
	t.Cleanup(d.Close)
	role, _, _ := strings.Cut(strings.TrimPrefix(url, "postgres://"), "@")
	_, serverPort, _ := net.SplitHostPort(p.Addr)
	port := strconv.Itoa(FreePort())
	config := fmt.Sprintf(`[databases]
* = host=127.0.0.1 port=%s user=%s
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %s
unix_socket_dir =
auth_type = any
pool_mode = transaction
server_round_robin = 1
server_reset_query_always = 1
`, serverPort, role, port)
	if err = d.makeDir(); err == nil {
		err = os.WriteFile(filepath.Join(d.dir, "config.ini"), []byte(config), 0o644)
	}
	if err == nil {
		err = d.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	return strings.Replace(url, p.Addr, net.JoinHostPort("127.0.0.1", port), 1)
}

// daemon is a server that refuses to run as root, in a folder of its own.
type daemon struct {
	program string
	args    []string
	ready   string    // what it logs when it is
	crash   os.Signal // ends it and its children without a clean shutdown

	dir    string
	cmd    *exec.Cmd
	exited chan struct{}
}

// makeDir avoids TMPDIR, which another user may be unable to enter.
func (d *daemon) makeDir() (err error) {
	if d.dir, err = os.MkdirTemp("/tmp", "tagevict-pg-"); err == nil && os.Geteuid() == 0 {
		err = os.Chown(d.dir, nobody, nobody)
	}
	return err
}

// nobody is the ID of the unprivileged user and group that stand in for root.
const nobody = 65534

func (d *daemon) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Env = d.dir, []string{}
	if DieWithParent(cmd); os.Geteuid() == 0 {
		runAsNobody(cmd)
	}
	return cmd
}

// Start starts a stopped server again, on the same port and with its data.
func (d *daemon) Start() error {
	log, err := os.Create(filepath.Join(d.dir, "log"))
	if err != nil {
		return err
	}
	defer log.Close()
	cmd, exited := d.command(d.program, d.args...), make(chan struct{})
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		return err
	}
	d.cmd, d.exited = cmd, exited
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()
	for deadline := time.After(time.Minute); ; {
		text, _ := os.ReadFile(log.Name())
		if strings.Contains(string(text), d.ready) {
			return nil
		}
		select {
		case <-exited:
			text, _ = os.ReadFile(log.Name())
			return fmt.Errorf("%s exited: %s", d.program, text)
		case <-deadline:
			return fmt.Errorf("%s did not become ready: %s", d.program, text)
		case <-time.After(5 * time.Millisecond):
		}
	}
}

// Kill crashes the server and waits for it. Start then recovers from its log.
func (d *daemon) Kill() {
	if d.cmd != nil {
		_ = d.cmd.Process.Signal(d.crash)
		<-d.exited
	}
}

// Close kills the server and removes its files.
func (d *daemon) Close() {
	d.Kill()
	_ = os.RemoveAll(d.dir)
}
