package purgehistory

import (
	"bytes"
	"context"
	"encoding/hex"
	"log/slog"
	"os"
	"reflect"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/tagevict/tagevict/internal/redis/keyname"
	"github.com/tagevict/tagevict/internal/redis/runner"
	"github.com/tagevict/tagevict/internal/testing/testserver"
)

func TestBatchesKeepTheirStoredFormat(t *testing.T) {
	file, err := os.ReadFile("../../../testdata/formats/v1/history.hex")
	if err != nil {
		t.Fatal(err)
	}
	snapshot, _ := hex.DecodeString(strings.Join(strings.Fields(string(file)), ""))
	at := time.UnixMicro(1 << 50)
	soft := Change{Kind: SoftPurge, Names: []string{"a", "bc", "left out"}, Deleted: 300, Window: time.Second}
	cleared := Change{Kind: Clear, Uncounted: true, Incomplete: true}

	batch := appendRecord(appendRecord(appendHeader(nil, 1, "me"), at, soft, "why", 5), at, cleared, "", 5)
	if copy(batch[1:], "12345678"); !bytes.Equal(batch, snapshot) {
		t.Errorf("encoded as %x", batch)
	}
	soft.Names = soft.Names[:2]
	want := []Record{{Change: soft, Omitted: 1, At: at, By: "me", Reason: "why"}, {Change: cleared, At: at, By: "me"}}
	if got, _ := Decode(string(snapshot)); !reflect.DeepEqual(got, want) {
		t.Errorf("decoded as %+v", got)
	}
	for length := range len(snapshot) {
		if got, _ := Decode(string(snapshot[:length])); len(got) > 1 || len(got) == 1 && !reflect.DeepEqual(got[0], want[0]) {
			t.Errorf("%d bytes were decoded as %+v", length, got)
		}
	}
	if _, ok := Decode("\x02" + string(snapshot[1:])); ok {
		t.Error("another version was read")
	}
}

func TestOnARealServer(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	admin := server.Client(t)
	config := func() Config { return Config{Runner: runner.New(admin, 0), Namespace: testserver.Namespace()} }
	memory := func(c Config) int64 {
		usage, _ := admin.Do(t.Context(), admin.B().MemoryUsage().Key(keyname.History(c.Namespace)).Samples(0).Build()).AsInt64()
		return usage
	}

	t.Run("takes no more memory than its size", func(t *testing.T) {
		c := config()
		c.Bytes = 64 << 10
		for _, change := range purges(450) {
			write(c, change) // a batch each, which costs most
		}
		if used := memory(c); used < 32<<10 || used > 64<<10 {
			t.Errorf("%d bytes", used)
		}
	})

	t.Run("records on a full server, in little room", func(t *testing.T) {
		c := config()
		testserver.Do(t, admin, "CONFIG", "SET", "maxmemory", "1")
		defer testserver.Do(t, admin, "CONFIG", "SET", "maxmemory", "0")
		write(c, purges(10_000)...)
		if records := read(t, c); len(records) == 0 || records[0].Names[0] != "product:9999" || memory(c) > 64<<10 {
			t.Errorf("%d records in %d bytes", len(records), memory(c))
		}
	})

	t.Run("takes a batch that is sent twice once", func(t *testing.T) {
		c := config()
		call := logOf(c.Namespace).Append(string(appendRecord(appendHeader(nil, 1, ""), time.Now(), purges(1)[0], "", 100)), time.Now())
		var sizes [2]string
		for i := range sizes {
			if _, err := c.Runner.Do(t.Context(), call); err != nil {
				t.Fatal(err)
			}
			sizes[i] = testserver.Do(t, admin, "ZSCORE", call.Keys[0], "bytes").String()
		}
		if len(read(t, c)) != 1 || sizes[0] != sizes[1] {
			t.Errorf("%d records; sizes %v", len(read(t, c)), sizes)
		}
	})

	t.Run("needs only its commands, and logs what it drops without one", func(t *testing.T) {
		rule := []string{"on", ">PASSWORD", "~te:*", "+eval", "+evalsha", "+cluster", "+zmscore", "+zadd", "+zrem", "+zrangebyscore", "+pexpire"}
		var log bytes.Buffer
		c := config()
		c.Runner, c.Logger = runner.New(server.Restrict(t, rule), 0), slog.New(slog.NewTextHandler(&log, nil))
		if write(c, purges(1)...); len(read(t, c)) != 1 || log.Len() > 0 {
			t.Fatalf("%d records; log: %s", len(read(t, c)), &log)
		}

		server.Nodes[0].Do(t, "ACL", "SETUSER", "shop", "-zadd")
		warned := make(chan struct{})
		c.Logger = slog.New(slog.NewTextHandler(writerFunc(func(line []byte) { log.Write(line); close(warned) }), nil))
		w := NewWriter(c)
		w.Add(t.Context(), purges(1)[0])
		<-warned
		server.Nodes[0].Do(t, "ACL", "SETUSER", "shop", "+zadd")
		w.Add(t.Context(), purges(1)[0])
		if w.Close(); len(read(t, c)) != 2 || !strings.Contains(log.String(), "records=1 error=") {
			t.Errorf("%d records; log: %s", len(read(t, c)), &log)
		}
	})
}

type writerFunc func([]byte)

func (f writerFunc) Write(p []byte) (int, error) { f(p); return len(p), nil }

func TestAnOutageDelaysNobodyAndLosesOnlyTheOldestRecords(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	var log bytes.Buffer
	c := Config{Runner: runner.New(server.Client(t), 0), Namespace: "shop", Logger: slog.New(slog.NewTextHandler(&log, nil))}
	w := NewWriter(c)
	server.Nodes[0].Kill()
	for _, change := range purges(200_000) { // more than twice what may wait
		w.Add(t.Context(), change)
	}
	if err := server.Nodes[0].Start(); err != nil {
		t.Fatal(err)
	}
	var records []Record
	testserver.Eventually(t, "the newest record has arrived", func() bool {
		records, _, _ = Read(t.Context(), c.Runner, c.Namespace, time.Time{})
		return len(records) > 0 && records[0].Names[0] == "product:199999"
	})
	w.Close()
	if len(records) < 50_000 || len(records) > 190_000 || !strings.Contains(log.String(), "could not be added") {
		t.Errorf("%d records; log: %s", len(records), &log)
	}
}

func TestASilentServerDelaysNeitherAddNorClose(t *testing.T) {
	t.Parallel()
	proxy := testserver.NewProxy(t, testserver.Redis(t).Addr)
	client := testserver.Connect(t, rueidis.ClientOption{
		InitAddress: []string{proxy.Addr}, DisableCache: true, ForceSingleClient: true,
		ConnWriteTimeout: time.Hour, PipelineMultiplex: -1,
	})
	var log bytes.Buffer
	c := Config{Runner: runner.New(client, time.Hour), Namespace: "shop", Logger: slog.New(slog.NewTextHandler(&log, nil))}
	w := NewWriter(c)
	read(t, c) // the server has been answering
	proxy.Stall()
	defer proxy.Kill()
	var closed atomic.Bool
	go func() {
		for _, change := range purges(3) {
			w.Add(context.Background(), change)
		}
		w.Close()
		closed.Store(true)
	}()
	testserver.Eventually(t, "Close has returned", closed.Load)
	if !strings.Contains(log.String(), "records=3") {
		t.Errorf("the log has no warning of the lost records: %s", &log)
	}
}

func BenchmarkAdd(b *testing.B) {
	w := NewWriter(Config{Runner: runner.New(testserver.Redis(b).Client(b), 0), Namespace: "shop", Logger: slog.New(slog.DiscardHandler)})
	defer w.Close()
	change := purges(1)[0]
	b.ReportAllocs()
	for b.Loop() {
		w.Add(context.Background(), change)
	}
}
